"""The interpolation tables: the gradient flow under each selector."""

import functools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger

from bosw_lightning.core.datasets.store import Arrays
from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.estimates import Column
from bosw_lightning.core.tables import Grid
from bosw_lightning.core.transport.limits import QUICK_EXACT, is_quick
from bosw_lightning.datamodules.flows import CloudPair, fingerprint_of
from bosw_lightning.functional import slice_costs
from bosw_lightning.lightning_internals import leave_signals_alone, quieten_lightning
from bosw_lightning.nn.directions import NAMES, Costs
from bosw_lightning.tasks.flow import GradientFlow
from bosw_lightning.training.launchers import plain_environment
from bosw_lightning.training.settings import TRAINER_DEFAULTS

from .plots import Panel, draw_panels
from .study import LITERAL_ARBOSW, Cell, Request, Study
from .tables import Row, by_seed, grouped, pivot, table_of_seeds

ALL_SELECTORS = (*NAMES, LITERAL_ARBOSW)
W2_LABEL = "100 × W2²"
_MARKS = 5


class _Scores(Logger):
    """Takes each score as a row, with the time that the steps alone have taken."""

    name = "scores"
    version = ""

    def __init__(self, flow: GradientFlow) -> None:
        super().__init__()
        self.flow = flow
        self.began = 0.0
        self.rows: list[Row] = []

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.began = time.perf_counter()  # the last thing before the first step

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if scores := {name.removeprefix("flow/"): value for name, value in metrics.items() if name.startswith("flow/")}:
            seconds = time.perf_counter() - self.began - self.flow.scoring_seconds
            self.rows.append({"step": self.flow.global_step, **scores, "seconds": seconds})


def run_flow(
    kind: type[GradientFlow], pair: Arrays, cell: Cell, steps: int, **options: Any
) -> tuple[GradientFlow, list[Row]]:
    """The module that ``bosw train`` runs, without its folder. Returns it, and a row for each score."""
    quieten_lightning()
    options |= cell.options().arguments() | {"seed": cell.seed}
    spare, flow = (kind(pair[0], pair[1], **options) for _ in range(2))
    spare.loss(spare.moving, spare.goal)  # compiling the kernel and spreading a design happen once: not timed
    scores = _Scores(flow)
    settings: dict[str, Any] = {"max_steps": steps, "max_epochs": -1, "enable_progress_bar": False, "logger": scores}
    trainer = Trainer(**TRAINER_DEFAULTS | settings, accelerator="cpu", devices=1, plugins=plain_environment())
    leave_signals_alone(trainer)
    trainer.fit(flow)
    return flow, scores.rows


def named_pair(request: Request) -> dict[str, Any]:
    """``source`` and ``target`` as text; nothing, where the input is to be generated."""
    if (request.source is None) != (request.target is None):
        raise BoswError(f"give both {option('source')} and {option('target')}, or neither for generated input.")
    for name, path in (("source", request.source), ("target", request.target)):
        if path is not None and not path.exists():
            raise BoswError(f"{option(name)}: '{path}' does not exist. Check the path.")
    return {} if request.source is None else {"source": str(request.source), "target": str(request.target)}


def open_pair(request: Request) -> Arrays:
    points = request.n_points if request.n_points is not None else 256 if request.quick else 2048
    require_count(option("n_points"), points)
    return list(CloudPair(**named_pair(request), n_points=points, demo=request.source is None).arguments.values())


def costs_of(data: Arrays) -> Costs:
    x, y = map(torch.from_numpy, data)
    return functools.partial(slice_costs, x, y)


def scaled(rows: list[Row]) -> list[Row]:
    return [row | {"w2": 100 * row["w2_squared"]} for row in rows]


def flow_table(title: str, rows: list[Row], line: str = "selector") -> Grid:
    lines = pivot(scaled(rows), line, "step", "w2", "step {}")
    last = max(row["step"] for row in rows)
    for label, members in grouped(rows, line).items():
        lines[str(label)][Column("seconds")] = by_seed([row for row in members if row["step"] == last], "seconds")
    return table_of_seeds(title, line, lines)


class Flow(Study):
    takes = ("source", "target", "steps", "n_points")
    default_selectors = (ALL_SELECTORS, ALL_SELECTORS)
    default_projections: ClassVar[tuple[tuple[int, ...], tuple[int, ...]]] = ((100, 10), (10,))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.data = open_pair(request)
        self.steps = request.steps if request.steps is not None else 100 if self.quick else 500
        require_count(option("steps"), self.steps)
        if not is_quick(len(self.data[0]), len(self.data[1]), self.data[0].shape[1], 0):
            raise BoswError(
                f"{option('source')} and {option('target')} are too large for exact transport at every score. "
                f"Thin them to {QUICK_EXACT:,} points each."
            )

    def settings(self) -> dict[str, Any]:
        return {"steps": self.steps, "data": fingerprint_of(*self.data)}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        return run_flow(GradientFlow, self.data, cell, self.steps, exact_every=max(1, self.steps // _MARKS))[1]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        parts = dict(sorted(grouped(rows, "n_projections").items(), reverse=True))
        panels = [
            Panel(f"L = {count}", scaled(part), "step", "w2", ("step", W2_LABEL)) for count, part in parts.items()
        ]
        draw_panels(folder / "figures" / "flow", panels)
        return [flow_table(f"{W2_LABEL} along the flow, L = {count}", part) for count, part in parts.items()]
