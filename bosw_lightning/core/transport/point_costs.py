"""The costs between two clouds: worked out as they are needed, or for small clouds kept in a matrix."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bosw_lightning.core.kernels.blocks import blocked, tree_order
from bosw_lightning.core.kernels.lengths import UNDERFLOW, arc_lengths, centred_in_float32, least_squares_apart
from bosw_lightning.core.kernels.matrix_scan import scan_blocks
from bosw_lightning.core.kernels.powers import LEAST_COSTS, Power
from bosw_lightning.core.kernels.tile_scan import ROWS, Tiles, bound_rows, measure_rows
from bosw_lightning.core.kernels.tree_scan import AxisTree, axis_tree_of, planes_above, scan_tree
from bosw_lightning.core.kernels.vectors import WIDTH, aligned
from bosw_lightning.core.machine import on_threads, stop_if_abandoned

from .costs import RUN, Costs, Index, MatrixCosts, Scan, all_arcs
from .limits import FEW_DIMENSIONS
from .repeats import has_many_repeats

_PRODUCTS_PER_JOB = 1 << 30  # of a scan that can rule nothing out: a tenth of a second or two
_SMALL_CLOUD = 2000  # coordinates, all of which are measured sooner than any is ruled out
_LEAST_TREE_ROWS = 1024  # of a job
_MOST_ROWS = 4096
_MEASURED_PRODUCTS = 3 << 20
_CENTRE_POINTS = 16
_GUESSED_DIMENSIONS = 40  # in more, a few points stand badly for the rest, so a coarser problem tells little
_GUESSED_POINTS = 400  # in a larger cloud, it still tells enough to pay
_FLOAT32 = float(np.finfo(np.float32).eps)


@dataclass(eq=False)
class Cloud:
    """Points, with what many problems may share about them."""

    points: np.ndarray

    @cached_property
    def order(self) -> np.ndarray:
        """That of a k-d tree, in which runs of points lie close together."""
        return tree_order(self.points.astype(np.float64, copy=False), RUN).astype(np.int64)

    @cached_property
    def ordered(self) -> "Cloud":
        return Cloud(self.points[self.order].astype(np.float64, copy=False))

    @cached_property
    def has_many_repeats(self) -> bool:
        return has_many_repeats(self.points)

    @cached_property
    def tree(self) -> AxisTree:
        return axis_tree_of(self.points)


def _centre(points: np.ndarray) -> np.ndarray:
    """Of a few points, without the farthest of them."""
    some = points[:: len(points) // _CENTRE_POINTS + 1]
    offsets = some - some.mean(0)
    nearest = np.einsum("ij,ij->i", offsets, offsets).argsort()[: 1 + len(some) * 3 // 4]
    return some[nearest].mean(0, dtype=np.float64)


def _side_by_side(values: np.ndarray, count: int, filler: float) -> np.ndarray:
    """Rows (n, ...) in groups, as (groups, ..., count)."""
    padded = np.full((-(-len(values) // count) * count, *values.shape[1:]), filler, np.float32)
    padded[: len(values)] = values
    return aligned(np.moveaxis(padded.reshape(-1, count, *values.shape[1:]), 1, -1))


@dataclass
class PointCosts(Costs):
    """Between float64 clouds in k-d order. Memory is linear in the points."""

    x: Cloud
    y: Cloud
    p: float
    unit: float
    cap: float = 1.0

    def __post_init__(self) -> None:
        self.has_slow_scans = self.x.points.shape[1] > FEW_DIMENSIONS
        self.length_rounding = (self.x.points.shape[1] + 8) * sys.float_info.epsilon

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return arc_lengths(self.x.points, self.y.points, rows, columns)

    def _tiles(self, g: np.ndarray) -> Tiles:
        centre = _centre(self.y.points)
        x, x_squares = centred_in_float32(self.x.points, centre, 1 / self.unit)
        y, y_squares = centred_in_float32(self.y.points, centre, 1 / self.unit)
        certain = 1 - (x.shape[1] + 4) * _FLOAT32
        rows = _side_by_side(x, ROWS, 0)
        return Tiles(
            rows.reshape(len(rows), -1),
            _side_by_side(certain * x_squares - UNDERFLOW, ROWS, 0).ravel(),
            _side_by_side(-2 * y, WIDTH, 0),
            _side_by_side(certain * y_squares, WIDTH, 0).ravel(),
            _side_by_side(g + 2 * _FLOAT32 * np.abs(g) + LEAST_COSTS[4], WIDTH, -np.inf).ravel(),
            Power.of(self.p, 1 + 16 * _FLOAT32, np.float32),
        )

    def scan_uncapped(self, g: np.ndarray, count: int, slack: float) -> Scan:
        x = self.x.points
        y = self.y.points
        cost = Power.of(self.p, self.unit, np.float64)
        if y.size <= _SMALL_CLOUD:
            values, columns = scan_blocks(x, blocked(y), g, cost, count)
            return Scan(values[:, 0].copy(), values, columns)
        scan = Scan(np.empty(len(x)), np.empty((len(x), count)), np.empty((len(x), count), np.int64))
        step = min(_PRODUCTS_PER_JOB // y.size, _MOST_ROWS)
        if not self.has_slow_scans:
            step = max(step, _LEAST_TREE_ROWS)
            planes = planes_above(self.y.tree, g, cost)

            def scan_rows(rows: slice) -> None:
                scan_tree(x[rows], self.y.tree, planes, cost, slack, len(y) - 1, *(part[rows] for part in scan))
        else:
            step = ROWS * max(8, step // ROWS)
            tiles = self._tiles(g)

            def scan_rows(rows: slice) -> None:
                best, second = aligned(np.full((2, step, WIDTH), np.inf, np.float32))
                lanes = best, second, aligned(np.zeros((step, WIDTH), np.int32))
                bound_rows(tiles, rows.start // ROWS, min(rows.stop // ROWS, len(tiles.x)), lanes)
                measure_rows(x[rows], y, g, cost, slack, lanes, *(part[rows] for part in scan))

        def job(first: int) -> None:
            stop_if_abandoned()
            scan_rows(slice(first, first + step))

        on_threads(job, range(0, len(x), step))
        return scan

    def in_unit(self, unit: float) -> Costs:
        return replace(self, unit=unit)

    def transposed(self) -> Costs:
        return replace(self, x=self.y, y=self.x)

    def part(self, rows: Index, columns: Index) -> Costs:
        return replace(self, x=Cloud(self.x.points[rows]), y=Cloud(self.y.points[columns]))

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        """Each run of rows becomes its centre of mass."""
        starts = np.arange(0, len(masses), RUN)
        summed = np.add.reduceat(masses, starts)
        centres = np.add.reduceat(self.x.points * masses[:, None], starts) / summed[:, None]
        return replace(self, x=Cloud(centres)), summed


@dataclass
class StoredCosts(Costs):
    """Between small clouds in many dimensions, where the costs are most of the work.

    One matmul in float32 gives a lower bound of each, on which the simplex works. Only the few arcs that then come
    into question are measured in float64.
    """

    x: np.ndarray
    y: np.ndarray
    p: float
    unit: float
    bounds: MatrixCosts
    measured: np.ndarray  # the lengths that are known, and 0 for the others

    def __post_init__(self) -> None:
        self.length_rounding = (self.x.shape[1] + 8) * sys.float_info.epsilon

    @classmethod
    def between(cls, x: np.ndarray, y: np.ndarray, p: float, unit: float) -> "StoredCosts":
        """A very small problem is measured whole."""
        shape = len(x), len(y)
        if len(x) * y.size <= _MEASURED_PRODUCTS:
            lengths = arc_lengths(x, y, *all_arcs(*shape)).reshape(shape)
            return cls(x, y, p, unit, MatrixCosts(np.minimum(lengths / unit, 1) ** p, 1.0), lengths)
        centre = _centre(y)
        narrow_x, x_squares = centred_in_float32(x, centre, 1 / unit)
        narrow_y, y_squares = centred_in_float32(y, centre, 1 / unit)
        squares = least_squares_apart(narrow_x @ narrow_y.T, x_squares, y_squares, (x.shape[1] + 4) * _FLOAT32 / 2)
        if p != 2:
            squares **= p / 2
        return cls(x, y, p, unit, MatrixCosts(squares, 1.0), np.zeros(shape))

    def lengths(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lengths = self.measured[rows, columns]
        is_new = lengths == 0
        if is_new.any():
            lengths[is_new] = arc_lengths(self.x, self.y, rows[is_new], columns[is_new])
            self.measured[rows, columns] = lengths
        return lengths

    def of_arcs(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.bounds.lengths(rows, columns)

    @property
    def _bounds_by_row(self) -> np.ndarray:
        return self.bounds.matrix.T if self.bounds.is_transposed else self.bounds.matrix

    def guessed_potentials(self, masses: np.ndarray) -> np.ndarray | None:
        """Each column's mean cost, so that all columns are equally tempting on average."""
        if self.x.shape[1] <= _GUESSED_DIMENSIONS or max(len(self.x), len(self.y)) > _GUESSED_POINTS:
            return None
        return masses @ self._bounds_by_row / masses.sum()

    def measure_arcs(self, f: np.ndarray, g: np.ndarray) -> bool:
        bounds = self._bounds_by_row
        has_changed = False
        step = max(1, _PRODUCTS_PER_JOB // self.y.size)
        for first in range(0, len(bounds), step):
            stop_if_abandoned()
            part = slice(first, first + step)
            rows, columns = np.divmod(np.flatnonzero(bounds[part] - g < f[part, None]), len(g))
            rows += first
            true_costs = super().of_arcs(rows, columns)
            is_higher = true_costs > bounds[rows, columns]
            bounds[rows[is_higher], columns[is_higher]] = true_costs[is_higher]
            has_changed |= bool(is_higher.any())
        return has_changed

    def scan_uncapped(self, g: np.ndarray, count: int, slack: float) -> Scan:
        return self.bounds.scan_uncapped(g, count, slack)

    def in_unit(self, unit: float) -> Costs:
        return self.between(self.x, self.y, self.p, unit)

    def transposed(self) -> Costs:
        bounds = MatrixCosts(self.bounds.matrix, 1.0, is_transposed=not self.bounds.is_transposed)
        return StoredCosts(self.y, self.x, self.p, self.unit, bounds, self.measured.T)

    def part(self, rows: Index, columns: Index) -> Costs:
        return self.bounds.part(rows, columns)

    def with_coarser_rows(self, masses: np.ndarray) -> tuple[Costs, np.ndarray]:
        return self.bounds.with_coarser_rows(masses)
