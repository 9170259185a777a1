"""The reconstruction table and figures. Each cell is an ordinary run of ``bosw train``, so it resumes as any does."""

import contextlib
import dataclasses
import io
import logging
import math
import shutil
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from bosw_lightning.core.errors import BoswError, log, option, require_count
from bosw_lightning.core.estimates import Column, differences_grid
from bosw_lightning.core.io import write_cloud
from bosw_lightning.core.plotting import draw_clouds
from bosw_lightning.core.tables import Grid
from bosw_lightning.datamodules.batch import input_of
from bosw_lightning.datamodules.clouds import PointCloudDataModule
from bosw_lightning.inference import load_model
from bosw_lightning.nn.directions import NAMES
from bosw_lightning.stored.checkpoints import LAST, open_run
from bosw_lightning.tasks.scoring import spread
from bosw_lightning.training.csv_logger import read_rows
from bosw_lightning.training.identity import task_identity
from bosw_lightning.training.job import Job
from bosw_lightning.training.run import train
from bosw_lightning.training.settings import settings_of

from .folder import stem_of, stored_in
from .plots import Panel, draw_panels
from .study import Cell, Request, Study
from .tables import Lines, Row, by_seed, grouped, in_columns, table_of_seeds

SCORES = {"sw2": Column("SW₂", scale=100), "w2": Column("W₂", scale=100)}
_TIMES = {
    "step_seconds": Column("in all", "", group="seconds a step"),
    "choosing_seconds": Column("choosing", "", group="seconds a step"),
}
_CURVES = {"sw2": "SW₂", "w2": "W₂", "emd_of_w2": "mean matched distance"}
_BASELINE = "sw"
_SHOWN = 6


def draw_reconstructions(path: Path, rows: list[Row], by: str, folder: Path) -> None:
    """The same shapes, from the first cell of each value of ``by``."""
    pairs = {
        name: np.load(stem_of(members[0], folder).with_suffix(".npy")) for name, members in grouped(rows, by).items()
    }
    clouds = {"input": list(next(iter(pairs.values()))[0])} | {name: list(pair[1]) for name, pair in pairs.items()}
    for suffix in (".png", ".pdf"):
        draw_clouds(path.with_name(path.name + suffix), clouds)


class AutoencoderStudy(Study):
    takes: ClassVar[tuple[str, ...]] = ("data", "eval_data", "epochs", "batch_size", "n_points", "config")
    default_selectors: ClassVar[tuple[tuple[str, ...], tuple[str, ...]]] = (NAMES, ("sw", "abosw", "axial"))
    default_configs: ClassVar[tuple[str, ...]] = ()
    default_epochs: ClassVar[tuple[int, ...]] = (100, 200, 400)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        demo = request.data is None
        if demo and request.eval_data is not None:
            raise BoswError(f"{option('eval_data')} needs a training set too. Add {option('data')}.")
        self.epochs = sorted(
            set(request.epochs or ((1, 2, 3) if self.quick else (2, 4, 8) if demo else self.default_epochs))
        )
        require_count(option("epochs"), self.epochs[0])
        small = {"data.n_points": 64, "data.batch_size": 16, "trainer.limit_train_batches": 8} if self.quick else {}
        requested: dict[str, Any] = {"data.root": request.data, "data.eval_root": request.eval_data}
        requested |= {"data.batch_size": request.batch_size, "data.n_points": request.n_points}
        values = (
            ({"data.n_points": 256} if demo else {}) | small | {k: v for k, v in requested.items() if v is not None}
        )
        values |= {"demo": demo, "trainer.devices": 1, "wandb.mode": request.wandb}

        values |= {"trainer.max_epochs": self.epochs[-1], "trainer.check_val_every_n_epoch": math.gcd(*self.epochs)}
        self.configs = [*self.default_configs, *(request.config or ())]
        if settings_of(self.configs, {}).values["task"] != "autoencoder":
            raise BoswError(f"{option('config')} names the task of a flow. Give an autoencoder's config.")
        usual = 8 if self.quick and not request.config else None
        exact = stored_in(request.output).get("exact_clouds", usual)
        self.values = values | {"model.exact_every": 1} | ({} if exact is None else {"model.exact_clouds": exact})
        settings = settings_of(self.configs, self.values)
        job = Job(settings, 0)
        assert isinstance(job.data, PointCloudDataModule)
        evaluation, up_axis = job.data.sets.validation
        preprocessing = job.data.sets.preprocessing
        self.identity = task_identity(job)
        self.identity |= {
            "evaluation": job.data.opened.validation.clouds.fingerprint(),
            "exact_clouds": settings.values["model"]["exact_clouds"],
        }
        if not evaluation:
            raise BoswError(
                f"every shape that could be scored is also trained on. Name others with {option('eval_data')}."
            )
        self.shown = input_of(preprocessing.examples(evaluation, spread(_SHOWN, len(evaluation)), up_axis)[0]).numpy()
        self.allowed = [settings.values["model"][part].rpartition(".")[0] for part in ("encoder", "decoder")]

    def settings(self) -> dict[str, Any]:
        return {"epochs": self.epochs, **self.identity}

    def values_of(self, cell: Cell) -> dict[str, Any]:
        selector = {f"selector.{key}": value for key, value in dataclasses.asdict(cell.options()).items()}
        return self.values | selector | {"seed_everything": cell.seed}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        run = self.request.output / "runs" / cell.name
        level = log.level
        log.setLevel(logging.WARNING if self.quick else level)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                code = train(settings_of(self.configs, self.values_of(cell) | {"run_dir": run}))
        finally:
            log.setLevel(level)
        if code:
            raise SystemExit(code)
        scored = [row for row in read_rows(run / "metrics.csv") if "val/sw2" in row]
        by_epoch = {(number + 1) * math.gcd(*self.epochs): row for number, row in enumerate(scored)}
        if self.epochs[-1] not in by_epoch:
            raise BoswError(
                f"{run} ended before epoch {self.epochs[-1]}. Take max_steps and max_time out of {option('config')}."
            )
        with torch.no_grad():
            rebuilt = load_model(run, allow_import=self.allowed).network(torch.from_numpy(self.shown)).numpy()
        write_cloud(
            stem.with_suffix(".npy"),
            np.stack([self.shown[:, np.arange(rebuilt.shape[1]) % self.shown.shape[1], : rebuilt.shape[2]], rebuilt]),
        )
        checkpoint = open_run(run / "checkpoints" / LAST).checkpoint
        times = {key: checkpoint.get(key, math.nan) / checkpoint["global_step"] for key in _TIMES}
        rows = []
        for epoch in self.epochs:
            scores = {key.removeprefix("val/"): value for key, value in by_epoch[epoch].items() if key != "train/loss"}
            rows.append({"epoch": epoch} | scores | times)
        return rows

    def tidy(self, cell: Cell) -> None:
        shutil.rmtree(self.request.output / "runs" / cell.name / "checkpoints", ignore_errors=True)

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        tables = []
        for count, part in grouped(rows, "n_projections").items():
            curves = {key: label for key, label in _CURVES.items() if all(key in row for row in part)}
            scaled = [row | {key: 100 * row[key] for key in curves} for row in part]
            panels = [Panel("", scaled, "epoch", key, ("epoch", f"100 × {label}"), "") for key, label in curves.items()]
            draw_panels(folder / "figures" / f"scores_L{count}", panels)
            draw_reconstructions(folder / "figures" / f"reconstructions_L{count}", part, "selector", folder)
            tables += _tables(part, count)
        return tables


def _tables(rows: list[Row], count: int) -> list[Grid]:
    """The paper's: at the last epoch, and at those nearest to a half and a quarter of it."""
    epochs = sorted({row["epoch"] for row in rows})
    if len(epochs) > 3:
        epochs = sorted({min(epochs, key=lambda epoch: abs(epoch - share * epochs[-1])) for share in (0.25, 0.5, 1)})
    scores: Lines = {}
    times: Lines = {}
    for selector, members in grouped(rows, "selector").items():
        by_epoch = grouped(members, "epoch")
        scores[selector] = {
            column._replace(group=f"epoch {epoch}"): by_seed([row for row in by_epoch[epoch] if key in row], key)
            for epoch in epochs
            for key, column in SCORES.items()
        }
        times[selector] = {
            column: by_seed([row for row in members if key in row], key) for key, column in _TIMES.items()
        }
    last = max(rows, key=lambda row: row["epoch"])
    remark = f"The runs took {last['step']:,.0f} steps."
    remark += f" W₂ is exact, over {last['exact_clouds']:,.0f} shapes." if "exact_clouds" in last else ""
    lines = {selector: scores[selector] | times[selector] for selector in scores}
    tables = [table_of_seeds(f"Reconstruction errors with L = {count}", "selector", lines, remark)]
    if _BASELINE in scores and len(scores) > 1:
        caption = "Means of the differences for each seed, ± the margin of their 95% interval. Bold marks a clear gain."
        tables.append(differences_grid("selector", *in_columns(scores), _BASELINE, caption))
    return tables
