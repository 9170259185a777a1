"""The costs of a transport problem, as the simplex asks for them: of some pairs, or by a scan of all.

Each pair has a *length*: the distance between two points, or an entry of a matrix. Its cost is
``(length / reach) ** p``, but at most 1. Such a cap only lowers costs, so a lower bound stays true, and a plan with no
capped pair is as good for the real problem. It keeps far points, high powers and forbidden pairs from drowning the
other costs in rounding.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.kernels.scans import (
    centred_in_float32,
    distances_of_pairs,
    largest_size,
    least_squares_apart,
    scan_columns,
    scan_points,
    scan_rows,
)
from bosw_lightning.core.machine import on_threads, stop_if_abandoned

RUN = 4  # rows that one row of a coarser problem stands for
_ALL = slice(None)
_NONE = np.empty(0, np.int64)
_PRODUCTS_PER_JOB = 1 << 29  # of a scan that can rule nothing out: about a tenth of a second
_MEASURED_PRODUCTS = 3 << 20
_CENTRE_POINTS = 16
_GUESSED_DIMENSIONS = 40  # in more, a few points stand badly for the rest, so a coarser problem tells little
_GUESSED_POINTS = 400  # in a larger cloud, it still tells enough to pay

Places = np.ndarray | slice


class Scan(NamedTuple):
    """For each row, its few best columns and their cost plus price, with the very best first."""

    values: np.ndarray
    columns: np.ndarray


class Costs(ABC):
    p: float
    reach: float

    @abstractmethod
    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scan_uncapped(self, prices: np.ndarray, count: int) -> Scan: ...

    @abstractmethod
    def with_reach(self, reach: float) -> "Costs": ...

    @abstractmethod
    def transposed(self) -> "Costs": ...

    @abstractmethod
    def part(self, rows: Places, columns: Places) -> "Costs":
        """Only for a first guess, so its costs may be a little low."""

    @abstractmethod
    def with_coarser_rows(self, masses: np.ndarray) -> tuple["Costs", np.ndarray]:
        """A like problem with a quarter of the rows, and their masses."""

    def of_pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        shares = np.minimum(self.lengths(rows, columns), self.reach) / self.reach
        return shares if self.p == 1 else shares**self.p

    def scan(self, prices: np.ndarray, count: int) -> Scan:
        found = self.scan_uncapped(prices, count)
        cheapest = prices.argmin()
        is_capped = found.values[:, 0] > 1 + prices[cheapest]
        if is_capped.any():
            found.values[is_capped, 0] = 1 + prices[cheapest]
            found.columns[is_capped, 0] = cheapest
        return found

    def guessed_prices(self, masses: np.ndarray) -> np.ndarray | None:
        """For rows of these masses, if some prices are as good a start as those of a coarser problem."""
        return None

    def standing_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of pairs that belong on every list."""
        return _NONE, _NONE

    def sharpen(self, limits: np.ndarray, prices: np.ndarray) -> bool:
        """Where costs are only bounds, measure the pairs whose cost plus price is under their row's limit, if any."""
        return False


@dataclass
class PointCosts(Costs):
    """Between clouds in few dimensions and in k-d order. Costs are worked out as they are needed."""

    x: np.ndarray
    y: np.ndarray
    p: float
    reach: float

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return distances_of_pairs(self.x, self.y, rows, columns)

    def scan_uncapped(self, prices: np.ndarray, count: int) -> Scan:
        def scan_of(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            stop_if_abandoned()
            return scan_points(x, self.y, prices, self.p, self.reach**-2, count)

        step = max(1, _PRODUCTS_PER_JOB // self.y.size)
        if step >= len(self.x):
            return Scan(*scan_of(self.x))
        parts = on_threads(scan_of, np.split(self.x, range(step, len(self.x), step)))
        return Scan(*map(np.concatenate, zip(*parts)))

    def with_reach(self, reach: float) -> Costs:
        return PointCosts(self.x, self.y, self.p, reach)

    def transposed(self) -> Costs:
        return PointCosts(self.y, self.x, self.p, self.reach)

    def part(self, rows: Places, columns: Places) -> Costs:
        return PointCosts(self.x[rows], self.y[columns], self.p, self.reach)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        starts = np.arange(0, len(masses), RUN)
        summed = np.add.reduceat(masses, starts)
        centres = np.add.reduceat(self.x * masses[:, None], starts) / summed[:, None]
        return PointCosts(centres, self.y, self.p, self.reach), summed


@dataclass
class MatrixCosts(Costs):
    """A pair's length is its entry."""

    matrix: np.ndarray
    reach: float
    is_transposed: bool = False
    p: float = 1.0

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        down, across = (columns, rows) if self.is_transposed else (rows, columns)
        return self.matrix.take(down * self.matrix.shape[1] + across)

    def scan_uncapped(self, prices: np.ndarray, count: int) -> Scan:
        kernel = scan_columns if self.is_transposed else scan_rows
        return Scan(*kernel(self.matrix, prices, 1 / self.reach, count))

    def with_reach(self, reach: float) -> Costs:
        return MatrixCosts(self.matrix, reach, self.is_transposed)

    def transposed(self) -> Costs:
        return MatrixCosts(self.matrix, self.reach, not self.is_transposed)

    def part(self, rows: Places, columns: Places) -> Costs:
        down, across = (columns, rows) if self.is_transposed else (rows, columns)
        matrix = self.matrix[down]
        if not isinstance(across, slice):
            matrix = matrix.take(across, axis=1)
        return MatrixCosts(matrix, self.reach, self.is_transposed)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        """Rows are drawn at even steps of the mass."""
        ends = masses.cumsum()
        draws = len(masses) // RUN
        step = ends[-1] / draws
        rows, times = np.unique(ends.searchsorted((np.arange(draws) + 0.5) * step), return_counts=True)
        return self.part(rows, _ALL), times * step


@dataclass
class ProductCosts(Costs):
    """Between clouds in many dimensions, where the costs are most of the work.

    One matmul in float32 gives a lower bound of each, on which the simplex works. Only the few pairs that then come
    into question are measured in float64.
    """

    x: np.ndarray
    y: np.ndarray
    p: float
    reach: float
    bounds: MatrixCosts
    measured: np.ndarray  # the lengths that are known, and 0 for the others

    @classmethod
    def between(cls, x: np.ndarray, y: np.ndarray, p: float, reach: float, extent: float) -> "ProductCosts":
        """No coordinate is larger than ``extent``. A small problem is measured whole."""
        shape = len(x), len(y)
        if len(x) * y.size <= _MEASURED_PRODUCTS:
            lengths = distances_of_pairs(x, y, *all_pairs(*shape)).reshape(shape)
            return cls(x, y, p, reach, MatrixCosts(np.minimum(lengths / reach, 1) ** p, 1.0), lengths)
        centre = y[:: len(y) // _CENTRE_POINTS + 1].mean(0, dtype=np.float64)
        narrow_x, x_squares = centred_in_float32(x, centre, 1 / extent)
        narrow_y, y_squares = centred_in_float32(y, centre, 1 / extent)
        error = (x.shape[1] + 4) * np.finfo(np.float32).epsneg
        to_reach = (extent / reach) ** 2
        squares = least_squares_apart(narrow_x @ narrow_y.T, x_squares, y_squares, float(error), to_reach)
        if p != 2:
            squares **= p / 2
        return cls(x, y, p, reach, MatrixCosts(squares, 1.0), np.zeros(shape))

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lengths = self.measured[rows, columns]
        is_new = lengths == 0
        if is_new.any():
            lengths[is_new] = distances_of_pairs(self.x, self.y, rows[is_new], columns[is_new])
            self.measured[rows, columns] = lengths
        return lengths

    def of_pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.bounds.lengths(rows, columns)

    @property
    def _bounds_by_row(self) -> np.ndarray:
        return self.bounds.matrix.T if self.bounds.is_transposed else self.bounds.matrix

    def guessed_prices(self, masses: np.ndarray) -> np.ndarray | None:
        """Minus each column's mean cost, so that all columns are equally tempting on average."""
        if self.x.shape[1] <= _GUESSED_DIMENSIONS or max(len(self.x), len(self.y)) > _GUESSED_POINTS:
            return None
        return -(masses @ self._bounds_by_row) / masses.sum()

    def sharpen(self, limits: np.ndarray, prices: np.ndarray) -> bool:
        bounds = self._bounds_by_row
        has_changed = False
        step = max(1, _PRODUCTS_PER_JOB // self.y.size)
        for first in range(0, len(bounds), step):
            stop_if_abandoned()
            part = slice(first, first + step)
            is_wanted = bounds[part] + prices < limits[part, None]
            rows, columns = np.divmod(np.flatnonzero(is_wanted), len(prices))
            rows += first
            true_costs = super().of_pairs(rows, columns)
            is_higher = true_costs > bounds[rows, columns]
            bounds[rows[is_higher], columns[is_higher]] = true_costs[is_higher]
            has_changed |= bool(is_higher.any())
        return has_changed

    def scan_uncapped(self, prices: np.ndarray, count: int) -> Scan:
        return self.bounds.scan_uncapped(prices, count)

    def with_reach(self, reach: float) -> Costs:
        return self.between(self.x, self.y, self.p, reach, extent_of(self.x, self.y))

    def transposed(self) -> Costs:
        bounds = MatrixCosts(self.bounds.matrix, 1.0, is_transposed=not self.bounds.is_transposed)
        return ProductCosts(self.y, self.x, self.p, self.reach, bounds, self.measured.T)

    def part(self, rows: Places, columns: Places) -> Costs:
        return self.bounds.part(rows, columns)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        return self.bounds.with_coarser_rows(masses)


@dataclass
class PartialCosts(Costs):
    """With a spare last row and column, which take the mass that stays at no cost. Their own pair is capped."""

    real: Costs
    n: int
    m: int

    def __post_init__(self) -> None:
        self.p = self.real.p
        self.reach = self.real.reach

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._of_real_pairs(self.real.lengths, rows, columns, math.inf)

    def of_pairs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._of_real_pairs(self.real.of_pairs, rows, columns, 1.0)

    def _of_real_pairs(self, measure: Callable, rows: np.ndarray, columns: np.ndarray, of_spares: float) -> np.ndarray:
        is_real = (rows < self.n) & (columns < self.m)
        found = np.where((rows == self.n) & (columns == self.m), of_spares, 0.0)
        found[is_real] = measure(rows[is_real], columns[is_real])
        return found

    def scan_uncapped(self, prices: np.ndarray, count: int) -> Scan:
        values, columns = self.real.scan_uncapped(prices[:-1], count)
        prefers_spare = prices[-1] < values[:, 0]
        values[prefers_spare, 0] = prices[-1]
        columns[prefers_spare, 0] = self.m
        cheapest = np.resize(prices[:-1].argsort(), count)
        return Scan(np.vstack([values, prices[cheapest]]), np.vstack([columns, cheapest]))

    def standing_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.r_[np.arange(self.n), np.full(self.m, self.n)]
        columns = np.r_[np.full(self.n, self.m), np.arange(self.m)]
        return rows, columns

    def sharpen(self, limits: np.ndarray, prices: np.ndarray) -> bool:
        return self.real.sharpen(limits[:-1], prices[:-1])

    def with_reach(self, reach: float) -> Costs:
        return PartialCosts(self.real.with_reach(reach), self.n, self.m)

    def transposed(self) -> Costs:
        return PartialCosts(self.real.transposed(), self.m, self.n)

    def part(self, rows: Places, columns: Places) -> Costs:
        """A spare node of the part may stand for its last real one, which is good enough for a first guess."""
        rows = np.arange(self.n + 1)[rows]
        columns = np.arange(self.m + 1)[columns]
        return PartialCosts(self.real.part(rows[:-1], columns[:-1]), len(rows) - 1, len(columns) - 1)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        real, summed = self.real.with_coarser_rows(masses[:-1])
        return PartialCosts(real, len(summed), self.m), np.append(summed, masses[-1])


def all_pairs(n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.indices((n, m)).reshape(2, -1)
    return rows, columns


def extent_of(x: np.ndarray, y: np.ndarray) -> float:
    """The largest coordinate, or 1. It is not finite if some coordinate is not."""
    return max(largest_size(x.ravel()), largest_size(y.ravel())) or 1.0
