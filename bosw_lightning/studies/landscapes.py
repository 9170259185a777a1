"""Figure 1: the best value that a selector finds on a known landscape. The formulas are ours: the paper has none."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.tables import Grid
from bosw_lightning.datamodules.flows import fingerprint_of
from bosw_lightning.nn.directions import PAPER_NAMES, Costs

from .flow import costs_of, named_pair, open_pair
from .plots import Panel, draw_panels
from .study import Cell, Request, Study, directions_once
from .tables import Row, grouped, pivot, table_of_seeds

_SELECTORS = (*PAPER_NAMES[: PAPER_NAMES.index("bosw") + 1], "axial")


def _cosine(directions: Tensor, *towards: float) -> Tensor:
    axis = directions.new_tensor(towards)
    return directions @ axis / axis.norm()


def peaks(directions: Tensor) -> Tensor:
    """One peak of height 2, and three lower ones."""
    tops = {(1, -2, 2): 2.0, (-3, 1, 1): 1.2, (1, 3, -1): 1.0, (-1, -1, -3): 0.8}
    return torch.stack([height * (8 * (_cosine(directions, *top) - 1)).exp() for top, height in tops.items()]).sum(0)


def ridge(directions: Tensor) -> Tensor:
    """2 along the line through (1, 1, 1), falling steeply away from it."""
    return 2 * _cosine(directions, 1, 1, 1) ** 8


def quadratic(directions: Tensor) -> Tensor:
    """3 at one direction, and 0 on the far half of the sphere."""
    return 3 * _cosine(directions, 3, 5, -8).clamp(min=0) ** 2


class Landscapes(Study):
    takes = ("source", "target", "n_points")
    default_selectors = (_SELECTORS, _SELECTORS)
    default_seeds = (5, 2)
    default_projections = ((5, 10, 15, 20), (5, 10, 15, 20))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.landscapes: dict[str, Costs] = {"peaks": peaks, "ridge": ridge, "quadratic": quadratic}
        self.dim = 3
        self.fingerprint = None
        if named_pair(request):  # the cost of each direction between two clouds is a landscape too
            data = open_pair(request)
            self.landscapes = {"your clouds": costs_of(data)}
            self.dim = data[0].shape[1]
            self.fingerprint = fingerprint_of(*data)

    def settings(self) -> dict[str, Any]:
        return {"data": self.fingerprint}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        rows = []
        for name, landscape in self.landscapes.items():
            directions = directions_once(cell, landscape, self.dim)
            rows.append({"landscape": name, "best": float(landscape(directions).max())})
        return rows

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        parts = grouped(rows, "landscape")
        panels = [Panel(name, part, "n_projections", "best", ("L", "best value"), "") for name, part in parts.items()]
        draw_panels(folder / "figures" / "landscapes", panels)
        return [
            table_of_seeds(
                f"Best value found: {name}",
                "selector",
                pivot(part, "selector", "n_projections", "best", "L = {}", "higher"),
            )
            for name, part in parts.items()
        ]
