"""The CPU kernel of the usual case: float32 clouds of one size, without weights, and p = 2.

It sorts 32-bit integers, so a row of the network holds eight directions of both clouds. A cloud that needs no gradient
sorts the bits of its values. One that does sorts a coarse value with the point's index, and then repairs the few
neighbours that the coarse values left in the wrong order. Where an outlier or a tight cluster leaves too many, it goes
on with 64-bit keys, which give the same order.

The keys are (rows, side, lane), with x on side 0 and y on side 1.
"""

import threading

import numpy as np

from .bitonic import BLOCK, LANES, LAST, LAST_INTEGER, empty_keys, sort_lanes
from .general import Batch, fill_lanes, index_mask, largest_bits
from .jit import compiled, entry
from .lanes import coarse_keys, exact_keys, project_lanes, subtract_lanes, values_of_keys

_REPAIRS_PER_ROW = 1  # past this, 64-bit keys are cheaper


@compiled
def _scale_of(values: np.ndarray) -> float:
    """What makes the values fill the integers, or 0 where they are too large or too small."""
    reach = np.full(1, largest_bits(values), np.int32).view(np.float32)[0]
    return 0.99 * LAST_INTEGER / reach if 1e-25 < reach < 1e35 else 0.0


@compiled
def _gather(values: np.ndarray, keys: np.ndarray, side: int, ordered: np.ndarray) -> bool:
    """Fetch the values in the order of the keys, and finish the sort by insertion. False if that takes too long."""
    n = len(values)
    mask = index_mask(len(values))
    repairs = _REPAIRS_PER_ROW * len(values)
    points = keys.reshape(-1)[side * LANES :]
    given = values.reshape(-1)
    found = ordered.reshape(-1)
    for rank in range(n):  # flat arrays have strides that the compiler knows
        for lane in range(LANES):
            found[rank * LANES + lane] = given[np.uintp((points[2 * LANES * rank + lane] & mask) * LANES + lane)]
    for first in range(1, n, 8):
        later = found[first * LANES : (first + 8) * LANES]
        earlier = found[(first - 1) * LANES :]
        faults = 0
        for j in range(len(later)):
            faults |= later[j] < earlier[j]
        for rank in range(first, min(first + 8, n) if faults else 0):
            for lane in range(LANES):
                place = rank
                while place and ordered[place, lane] < ordered[place - 1, lane]:
                    ordered[place, lane], ordered[place - 1, lane] = ordered[place - 1, lane], ordered[place, lane]
                    keys[place, side, lane], keys[place - 1, side, lane] = (
                        keys[place - 1, side, lane],
                        keys[place, side, lane],
                    )
                    place = place - 1
                    repairs = repairs - 1
        if repairs < 0:
            return False
    return True


@compiled
def _sort_wide(values: np.ndarray, keys: np.ndarray, side: int, ordered: np.ndarray, wide: np.ndarray) -> None:
    bits = values.reshape(-1).view(np.int32)
    words = wide.reshape(-1).view(np.int64)
    for j in range(len(bits)):  # floats from 1 to 2, whose fraction is the value's bits, in order, and then the index
        words[j] = 0x3FF << 52 | ((bits[j] ^ bits[j] >> 31 & LAST_INTEGER) + 2**31) << 20 | j >> 3
    sort_lanes(wide, len(values), LAST)
    points = keys.reshape(-1)[side * LANES :]
    given = values.reshape(-1)
    found = ordered.reshape(-1)
    for rank in range(len(values)):
        for lane in range(LANES):
            point = words[rank * LANES + lane] & 0xFFFFF
            points[2 * LANES * rank + lane] = point
            found[rank * LANES + lane] = given[point * LANES + lane]


@compiled
def _sort(clouds: tuple, lanes: np.ndarray, room: tuple, indexed: tuple, coarse: np.ndarray) -> None:
    """Sort both clouds' projections into ``ordered``. ``coarse`` notes where coarse keys are still worth trying."""
    keys, values, ordered, wide = room
    n = clouds[0].shape[1]
    for side in range(2):
        project_lanes(values[side], clouds[side], lanes, n)
        if not indexed[side]:
            exact_keys(keys, side, values[side].view(np.int32), n)
        elif coarse[side]:
            scale = _scale_of(values[side])
            coarse[side] = scale > 0
            coarse_keys(keys, side, values[side], n, scale, index_mask(n))
    if coarse[0] or coarse[1]:
        sort_lanes(keys, n, LAST_INTEGER)
    for side in range(2):
        if not indexed[side]:
            values_of_keys(keys, side, ordered[side].view(np.int32), n)
        elif not (coarse[side] and _gather(values[side], keys, side, ordered[side])):
            coarse[side] = False
            _sort_wide(values[side], keys, side, ordered[side], wide)


@compiled
def _add_gradient(
    gradient: np.ndarray, keys: np.ndarray, side: int, gaps: np.ndarray, by_point: np.ndarray, steps: np.ndarray
) -> None:
    """Each point moves by its gap times ``steps`` (d, lanes), summed over the lanes."""
    n = gradient.shape[1]
    if n == 0:
        return
    mask = index_mask(n)
    for rank in range(n):
        for lane in range(LANES):
            by_point[lane, np.uintp(keys[rank, side, lane] & mask)] = gaps[rank, lane]
    for k in range(len(gradient)):
        row = gradient[k]
        s = steps[k]
        g = by_point
        a = s[0]
        b = s[1]
        c = s[2]
        d = s[3]
        e = s[4]
        f = s[5]
        h = s[6]
        j = s[7]
        for i in range(n):
            first = a * g[0, i] + b * g[1, i] + c * g[2, i] + d * g[3, i]
            row[i] += first + (e * g[4, i] + f * g[5, i] + h * g[6, i] + j * g[7, i])


_threads = threading.local()


def run_paired(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """As :func:`.general.run_short`. A thread keeps its working memory, since fresh pages cost a fifth of the time."""
    size = (batch.x.shape[2] + 2 * BLOCK) // 2 * 2 * LANES
    if getattr(_threads, "room", np.empty((0, 0))).shape[1] != size:
        room = np.empty(7 * size + 16, np.float32)
        skip = -room.ctypes.data % 64 // 4  # to a cache line
        _threads.room = room[skip : skip + 7 * size].reshape(7, size)
    _run(batch, gx, gy, clouds, slices, _threads.room)


@entry
def _run(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple, memory: np.ndarray) -> None:
    xs = batch.x
    ys = batch.y
    finite = batch.finite
    directions = batch.directions
    factors = batch.factors
    costs = batch.costs
    _, dim, n = xs.shape
    keys = memory[:2].view(np.int32).reshape(-1, 2, LANES)
    by_point = memory[2, : LANES * (n + 16)].reshape(LANES, -1)
    values = memory[3:5].reshape(-1)[: 2 * n * LANES].reshape(2, n, LANES)
    ordered = memory[5:].reshape(-1)[: 2 * n * LANES].reshape(2, n, LANES)
    room = (keys, values, ordered, empty_keys(n))
    squares = np.empty(LANES)
    coarse = np.empty(2, np.bool_)
    lanes = np.empty((dim, LANES))
    steps = np.empty((2, dim, LANES), np.float32)
    for b in range(clouds[0], clouds[1]):
        coarse[0] = coarse[1] = True
        for first in range(slices[0], slices[1] if finite[b] else 0, LANES):
            used = min(LANES, slices[1] - first)
            fill_lanes(lanes, directions[b % len(directions)], first, used)
            _sort((xs[b], ys[b]), lanes, room, (gx.size > 0, gy.size > 0), coarse)
            subtract_lanes(ordered[0], ordered[1], squares, n)
            for lane in range(LANES):
                scale = factors[b % len(factors), first + lane] * 2 / n if lane < used else 0.0
                for k in range(dim):
                    steps[0, k, lane], steps[1, k, lane] = lanes[k, lane] * scale, -lanes[k, lane] * scale
                if lane < used:
                    costs[b, first + lane] = squares[lane] / n
            for side, gradient in enumerate((gx[b], gy[b])):
                _add_gradient(gradient, keys, side, ordered[0], by_point, steps[side])
