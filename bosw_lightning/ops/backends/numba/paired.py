"""The CPU kernel of the usual case: float32 clouds of one size, without weights, and p = 2.

It sorts 32-bit integers, which is up to three times as fast as the general kernel's 64-bit keys. A cloud that needs no
gradient sorts the bits of its values. One that does sorts a coarse value with the point's index, and then repairs the
few neighbours that the coarse values left in the wrong order. Where an outlier or a tight cluster leaves too many, it
goes on with 64-bit keys, which give the same order.
"""

import threading

import numpy as np

from .bitonic import BLOCK, LANES, LAST, LAST_INTEGER, empty_keys, sort_lanes
from .general import Batch, fill_lanes, index_mask
from .jit import compiled, entry
from .lanes import project_lanes, subtract_lanes

_REPAIRS_PER_ROW = 1  # past this, 64-bit keys are cheaper


@compiled
def _flip_negatives(bits: np.ndarray) -> None:
    """Make the bits of floats sort as integers. It is its own inverse."""
    for j in range(len(bits)):
        bits[j] ^= np.int32(bits[j] >> 31) & np.int32(LAST_INTEGER)


@compiled
def _flat(rows: np.ndarray, n: int) -> np.ndarray:
    return rows.reshape(-1)[: n * LANES]


@compiled
def _coarse_keys(values: np.ndarray, keys: np.ndarray, mask: int) -> bool:
    """False where the values are too large or too small to be scaled."""
    bits, largest = values.view(np.int32), np.int32(0)
    for j in range(len(bits)):
        largest = max(largest, np.int32(bits[j] & LAST_INTEGER))
    reach = np.full(1, largest, np.int32).view(np.float32)[0]
    if not 1e-25 < reach < 1e35:
        return False
    scale, kept = np.float32(0.99 * LAST_INTEGER / reach), np.int32(~mask)
    for j in range(len(values)):
        keys[j] = np.int32(values[j] * scale) & kept | np.int32(j) >> 3
    return True


@compiled
def _gather(values: np.ndarray, keys: np.ndarray, ordered: np.ndarray, n: int, mask: int, repairs: int) -> bool:
    """Fetch the values in the order of the keys, and finish the sort by insertion. False if that takes too long."""
    for rank in range(n):
        for lane in range(LANES):
            ordered[rank, lane] = values[np.uintp(keys[rank, lane] & mask), lane]
    for first in range(1, n, 8):
        later, earlier, faults = _flat(ordered, min(first + 8, n))[first * LANES :], ordered[first - 1 :].reshape(-1), 0
        for j in range(len(later)):
            faults |= later[j] < earlier[j]
        for rank in range(first, min(first + 8, n) if faults else 0):
            for lane in range(LANES):
                at = rank
                while at and ordered[at, lane] < ordered[at - 1, lane]:
                    ordered[at, lane], ordered[at - 1, lane] = ordered[at - 1, lane], ordered[at, lane]
                    keys[at, lane], keys[at - 1, lane] = keys[at - 1, lane], keys[at, lane]
                    at, repairs = at - 1, repairs - 1
        if repairs < 0:
            return False
    return True


@compiled
def _sort_wide(values: np.ndarray, keys: np.ndarray, ordered: np.ndarray, wide: np.ndarray, n: int, mask: int) -> None:
    bits, whole, points, out = _flat(values, n).view(np.int32), _flat(wide, n), _flat(keys, n), _flat(ordered, n)
    _flip_negatives(bits)
    words, sorted_bits = whole.view(np.int64), out.view(np.int32)
    for j in range(len(bits)):  # floats from 1 to 2, whose fraction is the value's bits and then the index
        words[j] = 0x3FF << 52 | (bits[j] + 2**31) << 20 | j >> 3
    sort_lanes(wide, n, LAST)
    for j in range(len(bits)):
        points[j], sorted_bits[j] = words[j] & mask, (words[j] >> 20) - 2**31
    _flip_negatives(sorted_bits)


@compiled
def _sort(cloud: np.ndarray, lanes: np.ndarray, side: tuple, room: tuple, indexed: bool, coarse: bool) -> bool:
    """Sort a cloud's projections into ``side``. Returns whether coarse keys are still worth trying."""
    (keys, ordered), (values, wide), n = side, room, cloud.shape[1]
    if not indexed:
        project_lanes(ordered, cloud, lanes, n)
        bits = ordered.view(np.int32)
        _flip_negatives(_flat(bits, n))
        sort_lanes(bits, n, LAST_INTEGER)
        _flip_negatives(_flat(bits, n))
        return coarse
    project_lanes(values, cloud, lanes, n)
    mask = index_mask(n)
    if coarse and _coarse_keys(_flat(values, n), _flat(keys, n), mask):
        sort_lanes(keys, n, LAST_INTEGER)
        if _gather(values, keys, ordered, n, mask, _REPAIRS_PER_ROW * n):
            return True
    _sort_wide(values, keys, ordered, wide, n, mask)
    return False


@compiled
def _add_gradient(
    gradient: np.ndarray, keys: np.ndarray, gaps: np.ndarray, by_point: np.ndarray, steps: np.ndarray
) -> None:
    """Each point moves by its gap times ``steps`` (d, lanes), summed over the lanes."""
    n = gradient.shape[1]
    if n == 0:
        return
    mask = index_mask(n)
    for rank in range(n):
        for lane in range(LANES):
            by_point[lane, np.uintp(keys[rank, lane] & mask)] = gaps[rank, lane]
    for k in range(len(gradient)):
        row, s, g = gradient[k], steps[k], by_point
        a, b, c, d, e, f, h, j = s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
        for i in range(n):
            first = a * g[0, i] + b * g[1, i] + c * g[2, i] + d * g[3, i]
            row[i] += first + (e * g[4, i] + f * g[5, i] + h * g[6, i] + j * g[7, i])


_threads = threading.local()


def run_paired(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """As :func:`.general.run_short`. A thread keeps its working memory, since fresh pages cost a fifth of the time."""
    size = (batch.x.shape[2] + 2 * BLOCK) // 2 * 2 * LANES
    if getattr(_threads, "room", np.empty((0, 0))).shape[1] != size:
        room = np.empty(6 * size + 16, np.float32)
        skip = -room.ctypes.data % 64 // 4  # to a cache line
        _threads.room = room[skip : skip + 6 * size].reshape(6, size)
    _run(batch, gx, gy, clouds, slices, _threads.room)


@entry
def _run(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple, memory: np.ndarray) -> None:
    xs, ys, finite, directions = batch.x, batch.y, batch.finite, batch.directions
    factors, costs, (_, dim, n) = batch.factors, batch.costs, xs.shape
    floats = memory.reshape(6, -1, LANES)
    integers = floats.view(np.int32)
    x, y, room = (integers[0], floats[1]), (integers[2], floats[3]), (floats[4], empty_keys(n, np.float64))
    by_point, squares = memory[5, : LANES * (n + 16)].reshape(LANES, -1), np.empty(LANES)
    lanes, steps = np.empty((dim, LANES)), np.empty((2, dim, LANES), np.float32)
    for b in range(clouds[0], clouds[1]):
        coarse_x = coarse_y = np.bool_(True)
        for first in range(slices[0], slices[1] if finite[b] else 0, LANES):
            used = min(LANES, slices[1] - first)
            fill_lanes(lanes, directions[b % len(directions)], first, used)
            coarse_x = _sort(xs[b], lanes, x, room, gx.size > 0, coarse_x)
            coarse_y = _sort(ys[b], lanes, y, room, gy.size > 0, coarse_y)
            subtract_lanes(x[1], y[1], squares, n)
            for lane in range(LANES):
                scale = factors[b % len(factors), first + lane] * 2 / n if lane < used else 0.0
                for k in range(dim):
                    steps[0, k, lane], steps[1, k, lane] = lanes[k, lane] * scale, -lanes[k, lane] * scale
                if lane < used:
                    costs[b, first + lane] = squares[lane] / n
            _add_gradient(gx[b], x[0], x[1], by_point, steps[0])
            _add_gradient(gy[b], y[0], x[1], by_point, steps[1])
