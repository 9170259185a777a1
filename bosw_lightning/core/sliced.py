"""The sliced costs of arrays, with their gradients. Tensors on a CPU, scores and commands all come here."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .clouds import Pair, for_kernels
from .kernels.bitonic import BLOCK
from .kernels.quantiles import match_lines
from .kernels.sliced import PROBES, ROWS, Batch, Room, Side, solve_pairs
from .kernels.sorting import Tile
from .kernels.vectors import SHORT_ROW, WIDTH, aligned
from .machine import on_threads, thread_count
from .slice_summary import Slices, summary_of

_MOST_TILE_POINTS = 1 << 17  # past this a tile outgrows the cache, and its keys have too few bits left for the values
_WORK_PER_THREAD = 40_000  # projections; less than this does not repay waking a thread
_DIMENSIONS_PER_SLICE = 4  # past so many for each of its directions, a thread mostly copies the clouds
_ROOM_BYTES = 1 << 29  # for all threads together
_KEPT_POINTS = 1 << 16  # a thread keeps a room for so many, since fresh pages cost a fifth of the time
_INDEX_BITS = (1 << 28) - 1  # which a float32 leaves zero in a float64, and which do not round it up
_NO_WEIGHTS = np.empty((1, 0))
_UNSCALED = np.ones(1)
_threads = threading.local()


def _zeros(rows: int, columns: int, dtype: Any) -> np.ndarray:
    return aligned(np.zeros((rows, columns), dtype))


def _new_room(n: int, m: int, dim: int, dtype: np.dtype, has_weights: bool, needs: tuple[bool, bool]) -> Room:
    width = SHORT_ROW if dim <= SHORT_ROW else math.ceil(dim / WIDTH) * WIDTH

    def side(count: int, needs_gradient: bool) -> Side:
        rows = count + max(2 * BLOCK, ROWS)
        tiles = (_zeros(rows, WIDTH, kind) for kind in (dtype, dtype, np.int32))
        tile = Tile(*tiles, np.empty(0, np.float32))  # type: ignore[call-arg]
        ends = _zeros(rows * has_weights, WIDTH, np.float64)
        gradient = _zeros(rows * needs_gradient, width, dtype)
        return Side(np.zeros((rows, dim), dtype), np.empty(rows, np.int64), np.empty(rows), tile, ends, gradient)

    x = side(n, needs[0])
    half = WIDTH // 2
    return Room(
        x,
        side(m, needs[1]),
        np.empty(dim + PROBES),
        _zeros(dim, WIDTH, dtype),
        _zeros(WIDTH, width, dtype),
        _zeros(2, WIDTH, np.float64),
        _zeros(2, WIDTH, np.int32),
        np.empty((max(n, m), WIDTH), np.int32),
        np.repeat([0, 1], half).astype(dtype),
        x.tile.ordered.ravel()[half:-half].reshape(-1, WIDTH),
    )


def _by_tiles(batch: Batch, gx: np.ndarray, gy: np.ndarray, pairs: tuple, slices: tuple) -> None:
    _, n, dim = batch.x.shape
    m = batch.y.shape[1]
    form = n, m, dim, batch.x.dtype, bool(batch.x_weights.size or batch.y_weights.size), (gx.size > 0, gy.size > 0)
    room = _threads.room if getattr(_threads, "form", None) == form else _new_room(*form)
    if (n + m) * math.ceil(dim / 64) <= _KEPT_POINTS:
        _threads.form = form
        _threads.room = room
    solve_pairs(batch, room, gx, gy, pairs, slices)


class _Line:
    """A cloud (d, n) that is sorted by NumPy, along one direction after another. It sums its own gradient."""

    def __init__(self, axes: np.ndarray, weights: np.ndarray, needs_gradient: bool) -> None:
        self.axes = axes
        self.weights = weights
        self.gradient = np.zeros_like(axes) if needs_gradient else None
        self.numbers = np.arange(axes.shape[1])
        self.ends = (self.numbers + 1) / len(self.numbers)

    def _sort_with_points(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A float32 and its index sort fastest as one float64."""
        if values.dtype != np.float32 or len(values) > _INDEX_BITS:
            points = values.argsort()
            return values[points], points
        keys = values.astype(np.float64)
        bits = keys.view(np.int64)
        bits |= self.numbers
        keys.sort()
        return keys.astype(np.float32), bits & _INDEX_BITS

    def along(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A side for ``match_lines``."""
        values = np.einsum("k,kn->n", direction, self.axes)
        if self.weights.size or self.gradient is not None:
            values, self.points = self._sort_with_points(values)
        else:
            values.sort()
        if self.weights.size:
            self.ends = self.weights[self.points].cumsum()
            self.ends /= self.ends[-1]
        self.slopes = np.zeros_like(values)
        return values, self.ends, self.slopes

    def add_gradient(self, step: np.ndarray) -> None:
        if self.gradient is not None:
            by_point = np.empty_like(self.slopes)
            by_point[self.points] = self.slopes
            for axis, length in zip(self.gradient, step):
                axis += length * by_point


def _by_lines(batch: Batch, gx: np.ndarray, gy: np.ndarray, pairs: tuple, slices: tuple) -> None:
    """As ``solve_pairs``, one direction at a time, in memory that is linear in the points."""
    for pair in range(*pairs):
        weights = [each[pair % len(each)] for each in (batch.x_weights, batch.y_weights)]
        counted: list[Any] = [each > 0 if each.size else slice(None) for each in weights]
        clouds = [cloud[pair][rows] for cloud, rows in zip((batch.x, batch.y), counted)]
        size = np.max([np.abs(cloud).max() if len(cloud) else np.nan for cloud in clouds])
        if not size < np.inf:
            continue
        batch.units[pair] = unit = math.ldexp(1, math.frexp(max(size, np.finfo(size.dtype).tiny))[1] - 1)
        centre = np.median(clouds[1][:: len(clouds[1]) // PROBES + 1] / unit, 0)
        x, y = (
            _Line(np.divide(cloud.T, unit, order="C") - centre[:, None], each[rows], out.size > 0)
            for cloud, each, rows, out in zip(clouds, weights, counted, (gx, gy))
        )
        scale = batch.gap_scales[pair % len(batch.gap_scales)]
        for number in range(*slices):
            direction = batch.directions[pair % len(batch.directions), number]
            batch.costs[pair, number] = match_lines(x.along(direction), y.along(direction), scale, batch.p)
            if gx.size or gy.size:
                step = direction * float(batch.p * batch.factors[pair % len(batch.factors), number])
                x.add_gradient(step)
                y.add_gradient(-step)
        for out, rows, line in zip((gx, gy), counted, (x, y)):
            if line.gradient is not None:
                out[pair][rows] = line.gradient.T


@functools.lru_cache(16)
def _even_factors(slices: int) -> np.ndarray:
    return np.full((1, slices), 1 / slices)


def _solved(batch: Batch, need_x: bool, need_y: bool) -> Slices:
    count, n, dim = batch.x.shape
    m = batch.y.shape[1]
    slices = batch.directions.shape[1]
    batch = batch._replace(units=np.full(count, np.nan), costs=np.full((count, slices), np.nan))
    run: Callable[..., None] = _by_tiles if max(n, m) <= _MOST_TILE_POINTS else _by_lines
    group = WIDTH if run is _by_tiles else 1
    groups = math.ceil(slices / group)
    affordable = max(2, _ROOM_BYTES // ((n + m) * batch.x.itemsize * (2 * dim + 4 * group + 8)))
    threads = max(1, min(thread_count(), count * slices * (n + m) // _WORK_PER_THREAD, affordable))
    # A job is a copy of the gradients, a range of pairs, and a range of directions.
    if count % threads == 0 or count >= 4 * threads or groups == 1:
        copies = 1
        jobs = [(0, (count * t // threads, count * (t + 1) // threads), (0, slices)) for t in range(threads)]
    else:  # threads share each pair, so each needs a gradient of its own
        copies = min(threads, groups, math.ceil(_DIMENSIONS_PER_SLICE * slices / dim))
        edges = [min(slices, groups * t // copies * group) for t in range(copies + 1)]
        jobs = [(t, (0, count), (edges[t], edges[t + 1])) for t in range(copies)]
    gx = np.zeros((copies, count, n * need_x, dim), batch.x.dtype)
    gy = np.zeros((copies, count, m * need_y, dim), batch.x.dtype)
    on_threads(lambda job: run(batch, gx[job[0]], gy[job[0]], *job[1:]), jobs)
    gx, gy = (gradients[0] if copies == 1 else gradients.sum(0) for gradients in (gx, gy))
    if math.isnan(batch.units.sum()):
        gx[np.isnan(batch.units)] = gy[np.isnan(batch.units)] = np.nan
    return Slices(batch.units, batch.costs, gx, gy)


def solve_slices(
    pair: Pair,
    directions: np.ndarray,
    p: float,
    factors: np.ndarray | None = None,
    need_x: bool = False,
    need_y: bool = False,
) -> Slices:
    """For clouds (B, n, d) of one type. Weights, directions (B, L, d) and factors (B, L) may have one row for all.

    The gradients are those of ``(factors * costs).sum()``, and by default of the mean. A power above 2 needs the
    largest gap as its unit, which takes one more pass.
    """
    x_weights, y_weights = (_NO_WEIGHTS if each is None else for_kernels(each, np.float64) for each in pair[2:])
    factors = _even_factors(directions.shape[1]) if factors is None else for_kernels(factors, np.float64)
    clouds = for_kernels(pair.x), for_kernels(pair.y), x_weights, y_weights
    batch = Batch(*clouds, for_kernels(directions, pair.x.dtype), factors, _UNSCALED, float(p), _UNSCALED, factors)
    if p <= 2:
        return _solved(batch, need_x, need_y)
    gaps = _solved(batch._replace(p=math.inf), False, False).costs.max(1, initial=0)
    gaps = np.where(gaps > 1e-300, gaps, 1)
    slices = _solved(batch._replace(gap_scales=1 / gaps), need_x, need_y)
    return slices._replace(unit=slices.unit * gaps)


def sliced_distances(pair: Pair, directions: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
    """SW_p (B,), and each direction's cost (B, L), in float64."""
    with np.errstate(all="ignore"):
        return summary_of(*solve_slices(pair, directions, p)[:2], p)[::2]
