"""Reproduce one of the paper's experiments. Run it again to go on, or to add selectors and seeds to its tables."""

import dataclasses
import importlib
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from bosw_lightning.core.errors import BoswError, require_count, spelling_options, unknown

from .arguments import Result, path

if TYPE_CHECKING:
    from bosw_lightning.studies.study import Study

_STUDIES = {
    "landscapes": "Landscapes",
    "approximation": "Approximation",
    "flow": "Flow",
    "color": "Color",
    "autoencoder": "AutoencoderStudy",
    "ablations": "Ablations",
    "losses": "Losses",
}
_FLAG_OF_SETTING = {
    "data.root": "data",
    "data.eval_root": "eval_data",
    "data.source": "source",
    "data.target": "target",
    "data.n_points": "n_points",
    "data.batch_size": "batch_size",
    "selector.name": "selectors",
    "wandb.mode": "wandb",
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", type=str.lower, help=", ".join(_STUDIES))
    add("-o", "--output", type=path, required=True, metavar="DIR", help="the study's folder")
    add("--quick", action="store_true", help="a small form that takes under a minute")
    add("--selectors", nargs="+", help="names or import paths, with any options: abosw my_file.Mine rbosw:beta=2")
    add("--losses", nargs="+", help="losses: names or import paths (default: the four that are built in)")
    add("--seeds", nargs="+", type=int, help="the seeds themselves, such as 0 1 2")
    add("--n_projections", nargs="+", type=int, help="the values of L")
    add("--wandb", nargs="?", const="auto", default="disabled", metavar="MODE", help="log to W&B: online or offline")
    add("--list_cells", action="store_true", help="number the cells, and compute nothing")
    add("--cell", type=int, metavar="N", help="compute only cell N, counted from 0, as a Slurm array's task would")
    add("--gather", action="store_true", help="only write the tables and figures, from the cells that are done")
    add = parser.add_argument_group("input, which is generated unless you name it").add_argument
    add("--source", type=path, help="flow, ablations, landscapes: a cloud; color: an image")
    add("--target", type=path, help="the other of the pair")
    add(
        "--data",
        type=path,
        help="autoencoder, losses: the training set; approximation: a set whose first four clouds are used",
    )
    add("--eval_data", type=path, help="autoencoder, losses: the evaluation set")
    add = parser.add_argument_group("scale, which is the paper's unless you name it").add_argument
    add("--steps", type=int, help="flow, ablations, color: the length of a flow")
    add("--n_points", type=int, help="points in a cloud; a flow uses a cloud's file whole")
    add("--epochs", nargs="+", type=int, help="autoencoder, losses: the epochs to score; the last ends the run")
    add("--batch_size", type=int, help="autoencoder, losses: clouds in a batch")
    add("--config", action="append", help="autoencoder, losses: further settings, as for `bosw train`")


def _spelling(name: str, takes_config: bool) -> str:
    """A study has flags for a few of a run's settings. Some take the others from a config."""
    name = _FLAG_OF_SETTING.get(name, name)
    return f"--config's {name}" if takes_config and "." in name else f"--{name}"


def run(options: Namespace) -> Result:
    if options.name not in _STUDIES:
        raise unknown("study", options.name, _STUDIES)
    if options.list_cells + options.gather + (options.cell is not None) > 1:
        raise BoswError("--list_cells, --cell and --gather are separate steps. Give one of them.")
    kind = getattr(importlib.import_module(f"..studies.{options.name}", __package__), _STUDIES[options.name])
    with spelling_options(lambda name: _spelling(name, "config" in kind.takes)):
        return _run(kind, options)


def _run(kind: type["Study"], options: Namespace) -> Result:
    from bosw_lightning.studies.folder import StudyFolder
    from bosw_lightning.studies.study import Request
    from bosw_lightning.training.wandb_logger import WandbOptions, WandbRunLogger

    folder = StudyFolder(options.output, options.name)
    tracking = WandbOptions(options.wandb)
    computed = 0
    if not options.gather:
        study = kind(Request(**{field.name: getattr(options, field.name) for field in dataclasses.fields(Request)}))
        cells = study.cells()
        if options.list_cells:
            names = [cell.name for cell in cells]
            return {"cells": names}, "\n".join(f"{number}  {name}" for number, name in enumerate(names))
        if options.cell is not None:
            require_count("--cell", options.cell, 0, len(cells) - 1)
            cells = [cells[options.cell]]
        folder.claim(study.settings())
        computed = folder.fill(study, cells)
        if options.cell is not None:
            return {"computed": computed}, f"{cells[0].name} is done. When all cells are, run this with --gather."
    rows, markdown = folder.gather(kind)
    tracker = WandbRunLogger(tracking, folder.path, folder.settings(), demo=False)
    private = ("color_", "reconstructions_")  # a user's own pictures and shapes stay on the machine
    tracker.log_study(rows, [file for file in folder.path.glob("figures/*.png") if not file.name.startswith(private)])
    tracker.finish(0)
    text = f"{markdown}\nWrote results.csv, table.md, table.tex and figures/ in {folder.path}."
    return {"computed": computed, "rows": len(rows), "output": str(folder.path)}, text
