"""Figure 2: the error of SW2² against the number of directions, on four pairs of clouds."""

import functools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.datasets.demo import demo_cloud
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.storage import cache_key
from bosw_lightning.core.tables import Grid
from bosw_lightning.functional import slice_costs
from bosw_lightning.nn.directions import Costs

from .plots import Panel, draw_panels
from .study import Cell, Request, Study, directions_once, reference
from .tables import Row, grouped, pivot, table_of_seeds

_PAIRS = ("1-2", "1-3", "2-4", "3-4")
_SELECTORS = ("sw", "gqsw", "eqsw", "sqsw", "dqsw", "cqsw", "rsqsw", "rcqsw", "bosw", "axial", "orthonormal")
_PREFIX_FROM = 45  # from here up, BOSW starts from 15 random directions whatever L is


class Approximation(Study):
    takes = ("data", "n_points")
    default_selectors = (_SELECTORS, _SELECTORS)
    default_seeds = (5, 2)
    default_projections = ((10, 30, 100, 300, 1000, 3000, 10_000), (10, 30, 100))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        points = request.n_points if request.n_points is not None else 256 if self.quick else 2048
        require_count(option("n_points"), points)
        if request.data is None:
            clouds = [demo_cloud(index, points) for index in range(4)]
        else:
            sampling = Sampling(points, by_radius=False)
            whole = open_dataset(request.data, sampling)
            if len(whole) < 4:
                raise BoswError(
                    f"{option('data')}: {request.data} holds {len(whole)} cloud(s). Name a set of at least four."
                )
            clouds = [sampling.thin(whole[index]) for index in range(4)]
        self.clouds = dict(zip("1234", map(torch.from_numpy, clouds)))
        self.dim = clouds[0].shape[1]
        self.exact_count = 2000 if self.quick else 50_000
        self.truth = functools.cache(lambda pair: reference(self._costs(pair), self.dim, self.exact_count))
        self.longest = functools.lru_cache(1)(lambda cell: directions_once(cell, self._costs(cell.case), self.dim))

    def settings(self) -> dict[str, Any]:
        data = cache_key(*(cloud.numpy().tobytes() for cloud in self.clouds.values()))
        return {"data": data, "reference_directions": 4 * self.exact_count}

    def cells(self) -> list[Cell]:
        cases = [(name, seed, pair) for seed in self.seeds for pair in _PAIRS for name in self.selectors]
        return [Cell(name, seed, count, pair) for name, seed, pair in cases for count in self.projections]

    def _costs(self, pair: str) -> Costs:
        return functools.partial(slice_costs, self.clouds[pair[0]], self.clouds[pair[-1]])

    def _directions(self, cell: Cell) -> Tensor:
        if cell.selector == "bosw" and cell.n_projections >= _PREFIX_FROM:
            return self.longest(Cell("bosw", cell.seed, self.projections[-1], cell.case))[: cell.n_projections]
        return directions_once(cell, self._costs(cell.case), self.dim)

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        estimate = float(self._costs(cell.case)(self._directions(cell)).mean())
        truth = self.truth(cell.case)
        return [{"estimate": estimate, "error": abs(estimate - truth["reference"]), **truth}]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        pairs = grouped(rows, "case")
        labels = ("L", "absolute error of SW2²")
        panels = [Panel(f"clouds {pair}", part, "n_projections", "error", labels, "xy") for pair, part in pairs.items()]
        draw_panels(folder / "figures" / "approximation", panels, 2)
        lines = pivot(
            sorted(rows, key=lambda row: row["n_projections"]), "selector", "n_projections", "error", "L = {}"
        )
        columns = {"SW2²": "reference", "its standard error": "reference_error"}
        columns["that of 100,000 random directions"] = "monte_carlo_reference_error"
        truths = [[pair, *(f"{part[0][key]:.3g}" for key in columns.values())] for pair, part in pairs.items()]
        return [
            table_of_seeds("Absolute error of SW2², as the mean over pairs", "selector", lines),
            Grid(["clouds", *columns], truths, "The reference: four random rotations of a dense design"),
        ]
