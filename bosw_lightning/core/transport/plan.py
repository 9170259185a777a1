"""A transport plan, as the user gets it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bosw_lightning.core.errors import BoswError

Potentials = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Plan:
    """How much mass goes from each point of x, a row, to each point of y, a column.

    Attributes:
        distance: ``W_p``; for a matrix of costs, the plan's cost.
        lower_bound: No plan does better than this.
        rows: The plan's pieces, of which there are fewer than n + m: piece k starts at ``rows[k]``,
        columns: ends at ``columns[k]``,
        mass: and carries ``mass[k]``.
        shape: ``(n, m)``.
    """

    distance: Any
    lower_bound: Any
    rows: Any
    columns: Any
    mass: Any
    shape: tuple[int, int]
    dual: Potentials | Callable[[], Potentials] = field(repr=False)  # the scaled potentials, or how to find them
    unit: float = field(repr=False)
    p: float = field(repr=False)

    @cached_property
    def scaled_potentials(self) -> Potentials:
        """For costs of ``(length / unit) ** p``, which stay in the range of float64 at any p."""
        return self.dual() if callable(self.dual) else self.dual

    @cached_property
    def potentials(self) -> tuple[Any, Any]:
        """``(f, g)``, such that ``f[i] + g[j]`` is at most the cost of pair i, j: for points, their distance ** p."""
        f, g = self.scaled_potentials
        scale = np.float64(self.unit) ** self.p
        return f * scale, g * scale

    def dense(self) -> Any:
        """The ``(n, m)`` matrix. It sums to the mass that is moved."""
        matrix = np.zeros(self.shape)
        np.add.at(matrix, (self.rows, self.columns), self.mass)
        return matrix

    def carry(self, values: Any) -> Any:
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

    def _require_columns(self, shape: tuple[int, ...]) -> None:
        if shape[:1] != self.shape[1:]:
            raise BoswError(f"values has shape {shape}, but y has {self.shape[1]} points. Give a row for each.")
