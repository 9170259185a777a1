"""The potentials of all points, from those of the points that have a weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .point_costs import Cloud, PointCosts
from .solution import Potentials

# For some points of side 0 or 1, and others of the other side with their potentials: each one's least cost less those.
Transform = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def between_points(
    clouds: tuple, p: float, unit: float, side: int, points: np.ndarray, others: np.ndarray, potentials: np.ndarray
) -> np.ndarray:
    x, y = (
        Cloud(np.nan_to_num(cloud / np.float64(unit), posinf=0, neginf=0))
        for cloud in (clouds[side][points], clouds[1 - side][others])
    )
    least = np.empty(len(points))
    least[x.order] = PointCosts(x.ordered, y.ordered, p, 1.0, math.inf).scan(potentials[y.order]).lower
    return least


def in_matrix(
    matrix: np.ndarray, side: int, points: np.ndarray, others: np.ndarray, potentials: np.ndarray
) -> np.ndarray:
    """A point whose arcs are all forbidden gets the potential that a cost of 0 would give."""
    least = ((matrix.T if side else matrix)[np.ix_(points, others)] - potentials).min(1)
    return np.where(least < math.inf, least, -potentials.max())


@dataclass
class Duals:
    """``counted`` says which rows and columns have a weight. Only the others need the ``transform``, once asked for."""

    potentials: Potentials
    counted: tuple[np.ndarray, np.ndarray]
    transform: Transform | None

    def _extended(self, side: int, others: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        is_counted = self.counted[side]
        extended = np.empty(len(is_counted))
        extended[is_counted] = self.potentials[side]
        if self.transform and not is_counted.all():
            least = self.transform(side, np.flatnonzero(~is_counted), others, potentials)
            extended[~is_counted] = np.minimum(least, self.potentials.g_limit if side else self.potentials.f_limit)
        return extended

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the cost in each weight. New mass on a point without any must go to a point that has some."""
        rows, columns = map(np.flatnonzero, self.counted)
        return self._extended(0, columns, self.potentials.g), self._extended(1, rows, self.potentials.f)

    @cached_property
    def feasible(self) -> tuple[np.ndarray, np.ndarray]:
        """No arc costs less than its two ends' sum, even if neither has a weight."""
        f = self.slopes[0]
        return f, self._extended(1, np.arange(len(f)), f)
