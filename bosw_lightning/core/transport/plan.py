"""A transport plan as the user gets it, from clouds or from a matrix."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bosw_lightning.core.clouds import for_kernels
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.machine import hearing_signals

from .duals import Duals, between_points, in_matrix
from .matrix import solve_matrix
from .point_costs import Cloud
from .problem import Problem
from .solution import Solution
from .solve import solve

Number = TypeVar("Number")
Values = TypeVar("Values")


@dataclass(frozen=True, eq=False)
class Plan(Generic[Number, Values]):
    """How much mass goes from each point of x, a row, to each point of y, a column.

    Attributes:
        distance: ``W_p``; for a matrix of costs, the plan's cost.
        lower_bound: No plan does better than this.
        rows: The plan's arcs, of which there are fewer than n + m: arc k starts at ``rows[k]``,
        columns: ends at ``columns[k]``,
        mass: and carries ``mass[k]``.
        shape: ``(n, m)``.
    """

    distance: Number
    lower_bound: Number
    rows: Values
    columns: Values
    mass: Values
    shape: tuple[int, int]
    duals: Duals = field(repr=False)
    p: float = field(repr=False)

    def _potentials(self) -> tuple[np.ndarray, np.ndarray]:
        f, g = self.duals.feasible
        scale = np.float64(self.duals.potentials.unit) ** self.p
        return f * scale, g * scale

    def _require_columns(self, shape: tuple[int, ...]) -> None:
        if shape[:1] != self.shape[1:]:
            raise BoswError(f"values has shape {shape}, but y has {self.shape[1]} points. Give a row for each.")


class ArrayPlan(Plan[float, np.ndarray]):
    @cached_property
    def potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """``(f, g)``, such that ``f[i] + g[j]`` is at most the cost of arc i, j: for points, their distance ** p."""
        return self._potentials()

    def dense(self) -> np.ndarray:
        """The ``(n, m)`` matrix. It sums to the mass that is moved."""
        matrix = np.zeros(self.shape)
        np.add.at(matrix, (self.rows, self.columns), self.mass)
        return matrix

    def carry(self, values: ArrayLike) -> np.ndarray:
        """From values ``(m, ...)`` on y, to ``(n, ...)``: their mean over where each point of x goes.

        A point that goes nowhere, since it has no weight or a partial plan leaves it, gets NaN.
        """
        values = np.asarray(values)
        self._require_columns(values.shape)
        trailing = (1,) * (values.ndim - 1)
        summed = np.zeros((self.shape[0], *values.shape[1:]))
        np.add.at(summed, self.rows, values[self.columns] * self.mass.reshape(-1, *trailing))
        moved = np.bincount(self.rows, self.mass, self.shape[0])
        return summed / np.where(moved > 0, moved, np.nan).reshape(-1, *trailing)


class _Weights:
    """Of both sides. ``a`` and ``b`` are the positive ones, with one sum. Whole weights stay whole."""

    def __init__(self, x_weights: np.ndarray | None, y_weights: np.ndarray | None, n: int, m: int) -> None:
        a = np.ones(n) if x_weights is None else x_weights.astype(np.float64, copy=False)
        b = np.ones(m) if y_weights is None else y_weights.astype(np.float64, copy=False)
        if not (a.min() >= 0 and b.min() >= 0 and 0 < a.sum() * b.sum() < math.inf):  # those of a GPU were not read
            raise BoswError("the weights must be finite and not negative, with some weight in every cloud.")
        self.counted = a > 0, b > 0
        self.are_all_counted = bool(a.all() and b.all())
        self.a = a[self.counted[0]] * b.sum()
        self.b = b[self.counted[1]] * a.sum()

    def plan(self, solution: Solution, transform: Any, p: float) -> ArrayPlan:
        rows, columns, mass = solution.arcs
        if not self.are_all_counted:
            rows = np.flatnonzero(self.counted[0])[rows]
            columns = np.flatnonzero(self.counted[1])[columns]
        duals = Duals(solution.potentials, self.counted, transform)
        shape = len(self.counted[0]), len(self.counted[1])
        return ArrayPlan(solution.distance, solution.lower_bound, rows, columns, mass, shape, duals, p)


@hearing_signals()
def plan_between(
    x: np.ndarray,
    y: np.ndarray,
    x_weights: np.ndarray | None = None,
    y_weights: np.ndarray | None = None,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    mass: float = 1.0,
) -> ArrayPlan:
    """Between two clouds (n, d) and (m, d) that have been checked."""
    weights = _Weights(x_weights, y_weights, len(x), len(y))
    dtype = np.promote_types(x.dtype, y.dtype)
    counted = (x, y) if weights.are_all_counted else (x[weights.counted[0]], y[weights.counted[1]])
    first, second = (Cloud(for_kernels(points, dtype)) for points in counted)
    solution = solve(Problem(first, second, weights.a, weights.b, float(p), float(mass)), float(tolerance))
    if weights.are_all_counted:
        return weights.plan(solution, None, float(p))
    clouds = x.copy(), y.copy()  # an optimiser may move the caller's points before the potentials are asked for
    return weights.plan(solution, partial(between_points, clouds, float(p), solution.potentials.unit), float(p))


@hearing_signals()
def plan_for_matrix(
    matrix: np.ndarray, x_weights: np.ndarray | None, y_weights: np.ndarray | None, *, tolerance: float, mass: float
) -> ArrayPlan:
    if not matrix.min() > -math.inf:
        raise BoswError("cost holds NaN or minus infinity. Give each pair a number, or infinity to forbid it.")
    weights = _Weights(x_weights, y_weights, *matrix.shape)
    counted = matrix if weights.are_all_counted else matrix[np.ix_(*weights.counted)]
    solution = solve_matrix(for_kernels(counted, np.float64), weights.a, weights.b, float(mass), float(tolerance))
    return weights.plan(solution, None if weights.are_all_counted else partial(in_matrix, matrix.copy()), 1.0)
