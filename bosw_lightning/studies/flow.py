"""The interpolation tables: the gradient flow under each selector."""

import functools
import time
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import Callback, Trainer

from .._support.errors import BoswError, require_count
from ..datamodules.pairs import PairDataModule, PairOptions
from ..directions import NAMES, Costs
from ..ops import slice_costs
from ..tasks.flow import FlowOptions
from ..training.kinds import KINDS
from ..training.run import quieten_lightning
from .plots import Panel, draw_panels
from .study import LITERAL_ARBOSW, Cell, Request, Study
from .tables import Row, Table, grouped, pivot

ALL_SELECTORS = (*NAMES, LITERAL_ARBOSW)
W2_LABEL = "100 × W2²"
_MARKS = 5


class _Watch(Callback):
    """Takes each score as a row, with the time that the steps alone have taken."""

    def __init__(self) -> None:
        self.rows: list[Row] = []

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.began = time.perf_counter()

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.reported:
            seconds = time.perf_counter() - self.began - pl_module.scoring_seconds
            scores, pl_module.reported = pl_module.reported, {}
            named = {name.removeprefix("flow/"): value for name, value in scores.items()}
            self.rows.append({"step": trainer.global_step, **named, "seconds": seconds})

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_batch_start(trainer, pl_module)


def run_flow(task_name: str, options: FlowOptions, data: Any, cell: Cell, steps: int) -> tuple[Any, list[Row]]:
    """The task that ``bosw train`` runs, without its folder. Returns it, and a row for each score."""
    quieten_lightning()
    kind, watch = KINDS[task_name], _Watch()
    spare, task = (kind.build(options, data, cell.options(), cell.seed) for _ in range(2))
    spare.loss(spare.points, spare.target)  # compiling the kernel and spreading a design happen once: not timed
    own: dict[str, Any] = {"max_steps": steps, "enable_progress_bar": False, "callbacks": [watch]}
    trainer = Trainer(**kind.trainer | own)
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit(task, datamodule=data)
    return task, watch.rows


def named_pair(request: Request) -> dict[str, Any]:
    """``source`` and ``target`` as text; nothing, where the input is to be generated."""
    if (request.source is None) != (request.target is None):
        raise BoswError("give both --source and --target, or neither for generated input.")
    for flag, path in (("--source", request.source), ("--target", request.target)):
        if path is not None and not path.exists():
            raise BoswError(f"{flag}: '{path}' does not exist. Check the path.")
    return {} if request.source is None else {"source": str(request.source), "target": str(request.target)}


def open_pair(request: Request) -> PairDataModule:
    points = request.n_points if request.n_points is not None else 256 if request.quick else 2048
    require_count("--n_points", points)
    return PairDataModule(PairOptions(**named_pair(request), n_points=points), demo=request.source is None)


def costs_of(data: PairDataModule) -> Costs:
    return functools.partial(slice_costs, torch.from_numpy(data.source), torch.from_numpy(data.target))


def scaled(rows: list[Row]) -> list[Row]:
    return [row | {"w2": 100 * row["w2_squared"]} for row in rows]


def flow_table(title: str, rows: list[Row], line: str = "selector") -> Table:
    lines, last = pivot(scaled(rows), line, "step", "w2", "step {}"), max(row["step"] for row in rows)
    for label, members in grouped(rows, line).items():
        lines[str(label)]["seconds"] = [row["seconds"] for row in members if row["step"] == last]
    return Table(title, line, lines)


class Flow(Study):
    takes = ("source", "target", "steps", "n_points")
    default_selectors = (ALL_SELECTORS, ALL_SELECTORS)
    default_projections: ClassVar[tuple[tuple[int, ...], tuple[int, ...]]] = ((100, 10), (10,))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.data = open_pair(request)
        self.steps = request.steps if request.steps is not None else 100 if self.quick else 500
        require_count("--steps", self.steps)
        if not self.data.is_small:
            raise BoswError("--source and --target are too large for exact transport. Thin them to 5,000 points each.")

    def settings(self) -> dict[str, Any]:
        return {"steps": self.steps, "data": self.data.identity()["fingerprint"]}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        options = FlowOptions(exact_every=max(1, self.steps // _MARKS))
        return run_flow("flow", options, self.data, cell, self.steps)[1]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Table]:
        parts = dict(sorted(grouped(rows, "n_projections").items(), reverse=True))
        panels = [
            Panel(f"L = {count}", scaled(part), "step", "w2", ("step", W2_LABEL)) for count, part in parts.items()
        ]
        draw_panels(folder / "figures" / "flow", panels)
        return [flow_table(f"{W2_LABEL} along the flow, L = {count}", part) for count, part in parts.items()]
