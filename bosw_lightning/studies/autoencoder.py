"""The reconstruction table and figures. Each cell is an ordinary run of ``bosw train``, so it resumes as any does."""

import contextlib
import dataclasses
import io
import json
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._support.errors import BoswError, log, require_count
from ..directions import NAMES
from ..inference.model import load_model
from ..io import write_cloud
from ..plotting import draw_clouds
from ..training.records import read_rows
from ..training.run import train
from ..training.settings import parse, result_settings
from .folder import stem_of
from .plots import Panel, draw_panels
from .study import Cell, Request, Study
from .tables import Row, Table, grouped, pivot

_SCORES = {"sw2": "SW2", "w2": "W2", "emd": "mean matched distance"}
_SHOWN = 6


class AutoencoderStudy(Study):
    takes = ("data", "eval_data", "epochs", "batch_size", "n_points", "config")
    default_selectors = (NAMES, ("sw", "abosw", "axial"))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        demo = request.data is None
        if demo and request.eval_data is not None:
            raise BoswError("--eval_data needs a training set too. Add --data.")
        self.epochs = sorted(
            set(request.epochs or ((1, 2, 3) if self.quick else (2, 4, 8) if demo else (100, 200, 400)))
        )
        require_count("--epochs", self.epochs[0])
        small = {"data.n_points": 64, "data.batch_size": 16, "trainer.limit_train_batches": 8} if self.quick else {}
        given: dict[str, Any] = {"data.root": request.data, "data.eval_root": request.eval_data}
        given |= {"data.batch_size": request.batch_size, "data.n_points": request.n_points}
        flags = ({"data.n_points": 256} if demo else {}) | small | {k: v for k, v in given.items() if v is not None}
        flags |= {"demo": str(demo).lower(), "trainer.devices": 1, "wandb.mode": request.wandb}
        flags |= {"trainer.max_epochs": self.epochs[-1], "trainer.check_val_every_n_epoch": math.gcd(*self.epochs)}
        self.args = [f"--config={name}" for name in request.config or ()] + [f"--{k}={v}" for k, v in flags.items()]
        parsed = parse(self.args)
        if parsed.values["task"] != "autoencoder":
            raise BoswError(f"--config names the task '{parsed.values['task']}'. Give an autoencoder's config.")
        if not request.config:
            self.args.append(f"--model.exact_clouds={8 if self.quick else 32}")
            parsed = parse(self.args)
        data = parsed.kind.datamodule(parsed.data, 0, demo)
        self.identity = {k: v for k, v in result_settings(parsed, 0, data, {}).items() if not k.startswith("se")}
        self.identity |= {"evaluation": data.eval_set.fingerprint(), "exact_clouds": parsed.model.exact_clouds}
        shown = np.linspace(0, len(data.eval_set), min(_SHOWN, len(data.eval_set)), endpoint=False).astype(int)
        self.shown = np.stack([data.evaluation[index][0] for index in shown])

    def settings(self) -> dict[str, Any]:
        return {"epochs": self.epochs, **self.identity}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        run, level = self.request.output / "runs" / cell.name, log.level
        selector = [
            f"--selector.{k}={json.dumps(v)}" for k, v in dataclasses.asdict(cell.options()).items() if k != "name"
        ]
        own = [f"--selector.name={cell.options().name}", f"--seed_everything={cell.seed}", f"--run_dir={run}"]
        log.setLevel(logging.WARNING if self.quick else level)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                code = train([*self.args, *selector, *own])
        finally:
            log.setLevel(level)
        if code:
            raise SystemExit(code)
        scored = [row for row in read_rows(run / "metrics.csv") if "val/sw2" in row]
        by_epoch = {(at + 1) * math.gcd(*self.epochs): row for at, row in enumerate(scored)}
        if self.epochs[-1] not in by_epoch:
            raise BoswError(f"{run} ended before epoch {self.epochs[-1]}. Take max_steps and max_time out of --config.")
        with torch.no_grad():
            rebuilt = load_model(run).network(torch.from_numpy(self.shown)).numpy()
        write_cloud(stem.with_suffix(".npy"), np.stack([self.shown, rebuilt]))
        return [
            {"epoch": epoch} | {k.removeprefix("val/"): v for k, v in by_epoch[epoch].items() if k != "train/loss"}
            for epoch in self.epochs
        ]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Table]:
        scores = {key: label for key, label in _SCORES.items() if key in rows[0]}
        tables = []
        for count, part in grouped(rows, "n_projections").items():
            part = [row | {key: 100 * row[key] for key in scores} for row in part]
            panels = [Panel("", part, "epoch", key, ("epoch", f"100 × {label}"), "") for key, label in scores.items()]
            draw_panels(folder / "figures" / f"scores_L{count}", panels)
            firsts = {name: members[0] for name, members in grouped(part, "selector").items()}
            pairs = {name: np.load(stem_of(row, folder).with_suffix(".npy")) for name, row in firsts.items()}
            clouds = {"input": list(next(iter(pairs.values()))[0])} | {
                name: list(pair[1]) for name, pair in pairs.items()
            }
            for suffix in (".png", ".pdf"):
                draw_clouds(folder / "figures" / f"reconstructions_L{count}{suffix}", {**clouds})
            tables += [
                Table(f"100 × {label}, L = {count}", "selector", pivot(part, "selector", "epoch", key, "epoch {}"))
                for key, label in scores.items()
            ]
        return tables
