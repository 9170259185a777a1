"""Runs the kernels of the slice costs, from arrays to arrays."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.machine import on_threads, thread_count

from . import general
from .bitonic import LANES
from .jit import entry
from .paired import run_paired

NETWORK_POINTS = 32768  # past this the sorting network's n log² n comparisons lose to NumPy's sort
MATMUL_DIM = 24  # above this, projecting takes longer than sorting, and BLAS does it faster
_WORK_PER_THREAD = 40_000  # projections; less than this does not repay waking a thread
_SCRATCH_BYTES = 1 << 29  # for all threads together
_EXPONENT_BITS = 0x7F800000  # of a float32


class PairSolution(NamedTuple):
    """``slope`` times each of ``gradients`` is the gradient of ``distance``, in x and in y."""

    distance: np.ndarray
    costs: np.ndarray
    slope: float
    gradients: list[np.ndarray | None]


@functools.lru_cache(16)
def even_weights(size: int) -> np.ndarray:
    return np.ones((1, size))


@entry
def _measure(x: np.ndarray, y: np.ndarray, probes: np.ndarray, centres: np.ndarray, exponents: np.ndarray) -> None:
    ordered = np.empty(len(probes) - 3, np.float32)  # 15 values, whose quartiles are at 3, 7 and 11
    medians = np.empty(y.shape[2], np.float32)
    for pair in range(len(y)):
        exponents[pair] = max(general.largest_bits(x[pair]), general.largest_bits(y[pair])) & _EXPONENT_BITS
        spread = np.float32(0)
        for axis in range(y.shape[2]):
            for i in range(len(ordered)):  # an insertion sort without branches
                value = y[pair, probes[3 + i], axis]
                for j in range(i):
                    ordered[j], value = min(ordered[j], value), max(ordered[j], value)
                ordered[i] = value
            medians[axis] = ordered[7]
            spread = max(spread, min(ordered[7] - ordered[3], ordered[11] - ordered[7]))
        for axis in range(y.shape[2]):
            u = y[pair, probes[0], axis]
            v = y[pair, probes[1], axis]
            w = y[pair, probes[2], axis]
            middle = max(min(u, v), min(max(u, v), w))
            centres[pair, axis] = min(max(middle, medians[axis] - 16 * spread), medians[axis] + 16 * spread)


def centres_and_units(x: np.ndarray, y: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that ``nn/ops/scaling.py`` defines, for float32 batches without weights.

    In torch these take twenty small operations, which cost a quarter as much as the sorting for one pair of clouds.
    """
    centres = np.empty((y.shape[0], y.shape[2]), np.float32)
    units = np.empty(y.shape[0], np.float32)
    _measure(x, y, probes, centres, units.view(np.int32))
    return centres, units


def run_on_threads(
    run: Callable[..., None], group: int, batch: general.Batch, need_x: bool, need_y: bool
) -> tuple[np.ndarray, np.ndarray]:
    """``run`` takes ``group`` directions at once. The gradients are (copies, B, d, n), and their copies add up."""
    count, dim, n = batch.x.shape
    m = batch.y.shape[2]
    slices = batch.costs.shape[1]
    groups = math.ceil(slices / group)
    affordable = max(2, _SCRATCH_BYTES // ((n + m) * 8 * (dim + group + 4)))
    threads = max(1, min(thread_count(), count * slices * (n + m) // _WORK_PER_THREAD, affordable))

    # A job is a copy of the gradients, a range of clouds, and a range of directions.
    if count % threads == 0 or count >= 4 * threads or groups == 1:
        copies = 1
        jobs = [(0, (count * t // threads, count * (t + 1) // threads), (0, slices)) for t in range(threads)]
    else:  # threads share each cloud, so each needs a gradient of its own
        copies = min(threads, groups)
        edges = [min(slices, math.ceil(groups * t / copies) * group) for t in range(copies + 1)]
        jobs = [(t, (0, count), (edges[t], edges[t + 1])) for t in range(copies)]
    x_gradients = np.zeros((copies, count, dim, n * need_x))
    y_gradients = np.zeros((copies, count, dim, m * need_y))
    on_threads(lambda job: run(batch, x_gradients[job[0]], y_gradients[job[0]], *job[1:]), jobs)
    return x_gradients, y_gradients


def covers_pair(points: int, dim: int, directions: int) -> bool:
    return points <= NETWORK_POINTS and dim <= MATMUL_DIM and directions > 0


def solve_pair(x: np.ndarray, y: np.ndarray, directions: np.ndarray, probes: np.ndarray, *needs: bool) -> PairSolution:
    """SW2 of one pair of float32 clouds of one size. ``needs`` says which of the two gradients are wanted."""
    n, dim = x.shape
    slices = len(directions)
    x = np.ascontiguousarray(x)[None]
    y = np.ascontiguousarray(y)[None]
    weights = even_weights(n)
    centre, units = centres_and_units(x, y, probes)
    xs, ys = np.empty((2, 1, dim, n))
    finite = np.ones(1, np.bool_)
    general.load(x, weights, centre, units, xs, finite)
    general.load(y, weights, centre, units, ys, finite)

    thetas = np.ascontiguousarray(directions, np.float64)[None]
    shares = np.full((1, slices), 1 / slices)
    costs = np.full((1, slices), np.nan)
    batch = general.Batch(xs, ys, finite, weights, weights, thetas, shares, costs, 2.0, False)
    gradients: list[np.ndarray | None] = [None, None]
    for side, copies in enumerate(run_on_threads(run_paired, LANES, batch, *needs)):
        if needs[side]:
            summed = np.empty((1, n, dim), np.float32)
            general.add_copies(copies, finite, summed)
            gradients[side] = summed[0]

    mean = costs.sum() / slices
    unit = float(units[0])
    with np.errstate(all="ignore"):
        root = np.sqrt(mean)
        slope = float(root / (2 * mean)) if mean else 0.0
        true_costs = (costs[0] * (unit * unit)).astype(np.float32)
        return PairSolution(np.array(root * unit, np.float32), true_costs, slope, gradients)
