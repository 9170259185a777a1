"""The costs of a transport problem, as a solver asks for them: of some arcs, or by a scan of all.

An *arc* joins a row, which sends mass, to a column, which takes it. Its *length* is the distance between two points, or
an entry of a matrix. Its cost is ``(length / unit) ** p``, but at most the *cap*. A cap only lowers costs, so a lower
bound stays true, and a plan with no capped arc is as good for the real problem. It keeps far points, high powers and
forbidden arcs from drowning the other costs in rounding.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.kernels.matrix_scan import scan_columns, scan_rows

RUN = 4  # rows that one row of a coarser problem stands for
ALL = slice(None)
_NONE = np.empty(0, np.int64)

Index = np.ndarray | slice


class Scan(NamedTuple):
    """An arc's *value* is its cost less its column's potential. No arc of a row has a value under ``lower``.

    ``columns`` and ``values`` are those of each row's few best arcs, with the very best first.
    """

    lower: np.ndarray
    values: np.ndarray
    columns: np.ndarray


class Costs(ABC):
    p: float
    unit: float
    cap = 1.0
    has_spares = False  # a last row and column, for the mass that stays where it is
    has_slow_scans = False  # which rule nothing out, and so take longer than all else
    length_rounding = 0.0  # as a share

    @abstractmethod
    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scan_uncapped(self, g: np.ndarray, count: int, slack: float) -> Scan: ...

    @abstractmethod
    def in_unit(self, unit: float) -> "Costs": ...

    @abstractmethod
    def transposed(self) -> "Costs": ...

    @abstractmethod
    def part(self, rows: Index, columns: Index) -> "Costs":
        """Only for a first guess, so its costs may be a little low."""

    @abstractmethod
    def with_coarser_rows(self, masses: np.ndarray) -> tuple["Costs", np.ndarray]:
        """A like problem with a quarter of the rows, and their masses."""

    def of_arcs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        shares = np.minimum(self.lengths(rows, columns), self.unit * self.cap) / self.unit
        return shares if self.p == 1 else shares**self.p

    def scan(self, g: np.ndarray, count: int = 1, slack: float = 0.0) -> Scan:
        """For the columns' potentials ``g``. It may miss an arc that beats a row's best by no more than ``slack``."""
        scan = self.scan_uncapped(g, count, slack)
        highest = g.argmax()
        capped = self.cap - g[highest]
        is_capped = scan.values[:, 0] > capped
        if is_capped.any():
            scan.lower[is_capped] = np.minimum(scan.lower[is_capped], capped)
            scan.values[is_capped, 0] = capped
            scan.columns[is_capped, 0] = highest
        return scan

    def coarser(self, a: np.ndarray, b: np.ndarray, thins_rows: bool, thins_columns: bool) -> "Coarser":
        coarse_rows, coarse_a = self.with_coarser_rows(a) if thins_rows else (self, a)
        by_column = coarse_rows.transposed()
        coarse, coarse_b = by_column.with_coarser_rows(b) if thins_columns else (by_column, b)
        return Coarser(coarse.transposed(), coarse_a, coarse_b, by_column)

    def spare_arcs(self, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the arcs to and from the spares, which belong on every list."""
        if not self.has_spares:
            return _NONE, _NONE
        return np.r_[np.arange(n - 1), np.full(m - 1, n - 1)], np.r_[np.full(n - 1, m - 1), np.arange(m - 1)]

    def guessed_potentials(self, masses: np.ndarray) -> np.ndarray | None:
        """Of the columns, for rows of these masses, if some are as good a start as those of a coarser problem."""
        return None

    def measure_arcs(self, f: np.ndarray, g: np.ndarray) -> bool:
        """Where costs are only bounds, measure the arcs that seem to cost under ``f + g``. True if any was dearer."""
        return False


class Coarser(NamedTuple):
    """A coarser problem. ``by_column`` has the costs from the finer one's columns to this one's rows."""

    costs: Costs
    a: np.ndarray
    b: np.ndarray
    by_column: Costs


@dataclass
class MatrixCosts(Costs):
    """An arc's length is its entry."""

    matrix: np.ndarray
    unit: float
    is_transposed: bool = False
    has_spares: bool = False
    p: float = 1.0

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        down, across = (columns, rows) if self.is_transposed else (rows, columns)
        return self.matrix.take(down * self.matrix.shape[1] + across)

    def scan_uncapped(self, g: np.ndarray, count: int, slack: float) -> Scan:
        kernel = scan_columns if self.is_transposed else scan_rows
        values, columns = kernel(self.matrix, g, 1 / self.unit, count)
        return Scan(values[:, 0].copy(), values, columns)

    def in_unit(self, unit: float) -> Costs:
        return replace(self, unit=unit)

    def transposed(self) -> Costs:
        return replace(self, is_transposed=not self.is_transposed)

    def part(self, rows: Index, columns: Index) -> Costs:
        down, across = (columns, rows) if self.is_transposed else (rows, columns)
        matrix = self.matrix[down]
        return replace(self, matrix=matrix if isinstance(across, slice) else matrix.take(across, axis=1))

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        """Rows are drawn at even steps of the mass."""
        ends = masses.cumsum()
        draws = len(masses) // RUN
        step = ends[-1] / draws
        rows, times = np.unique(ends.searchsorted((np.arange(draws) + 0.5) * step), return_counts=True)
        return self.part(rows, ALL), times * step


@dataclass
class PartialCosts(Costs):
    """With the spares after n real rows and m real columns. Their arcs cost nothing, but for the one between them."""

    real: Costs
    n: int
    m: int
    has_spares = True

    def __post_init__(self) -> None:
        self.p = self.real.p
        self.unit = self.real.unit
        self.has_slow_scans = self.real.has_slow_scans
        self.length_rounding = self.real.length_rounding

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._of_real_arcs(self.real.lengths, rows, columns, math.inf)

    def of_arcs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._of_real_arcs(self.real.of_arcs, rows, columns, self.cap)

    def _of_real_arcs(self, measure: Callable, rows: np.ndarray, columns: np.ndarray, of_spares: float) -> np.ndarray:
        is_real = (rows < self.n) & (columns < self.m)
        measures = np.where((rows == self.n) & (columns == self.m), of_spares, 0.0)
        measures[is_real] = measure(rows[is_real], columns[is_real])
        return measures

    def scan_uncapped(self, g: np.ndarray, count: int, slack: float) -> Scan:
        lower, values, columns = self.real.scan_uncapped(g[:-1], count, slack)
        stays = -g[-1] < values[:, 0]
        values[stays, 0] = -g[-1]
        columns[stays, 0] = self.m
        highest = np.full(count, g[:-1].argmax())
        lower = np.append(np.minimum(lower, -g[-1]), -g[highest[0]])
        return Scan(lower, np.vstack([values, -g[highest]]), np.vstack([columns, highest]))

    def measure_arcs(self, f: np.ndarray, g: np.ndarray) -> bool:
        return self.real.measure_arcs(f[:-1], g[:-1])

    def in_unit(self, unit: float) -> Costs:
        return PartialCosts(self.real.in_unit(unit), self.n, self.m)

    def transposed(self) -> Costs:
        return PartialCosts(self.real.transposed(), self.m, self.n)

    def part(self, rows: Index, columns: Index) -> Costs:
        """A spare of the part may stand for its last real node, which is good enough for a first guess."""
        rows = np.arange(self.n + 1)[rows]
        columns = np.arange(self.m + 1)[columns]
        return PartialCosts(self.real.part(rows[:-1], columns[:-1]), len(rows) - 1, len(columns) - 1)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        real, summed = self.real.with_coarser_rows(masses[:-1])
        return PartialCosts(real, len(summed), self.m), np.append(summed, masses[-1])


def all_arcs(n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.indices((n, m)).reshape(2, -1)
    return rows, columns
