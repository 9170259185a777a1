"""Cuts a cloud into blocks of ``WIDTH`` nearby points, so that a search can pass over whole blocks."""

from functools import partial
from typing import Any

import numpy as np

from bosw_lightning.core.machine import on_threads

from .jit import compiled, entry, inlined
from .vectors import WIDTH, filled, load

_CACHED_POINTS = 1 << 14  # a cell of so many fits the processor's cache, and is divided to the end in one go


@compiled
def _select(keys: np.ndarray, first: int, last: int, split: int) -> None:
    """Move the smaller keys of a range before ``split``. No two keys are equal."""
    while last - first > 1:
        a = keys[first + (last - first) // 4]
        b = keys[(first + last) // 2]
        c = keys[last - 1 - (last - first) // 4]
        pivot = max(min(a, b), min(max(a, b), c), min(a, b, c) + 1)
        smaller = first
        for slot in range(first, last):  # a partition without branches, which would be mispredicted half of the time
            key = keys[np.uintp(slot)]
            keys[np.uintp(slot)] = keys[np.uintp(smaller)]
            keys[np.uintp(smaller)] = key
            smaller += key < pivot
        if smaller == split:
            return
        if smaller < split:
            first = smaller
        else:
            last = smaller


@compiled
def _split(points: np.ndarray, order: np.ndarray, keys: np.ndarray, first: int, last: int, split: int) -> None:
    """Divide a range of ``order`` across the axis along which a sample of its points spreads most."""
    axis = 0
    widest = -1.0
    for k in range(points.shape[1]):
        origin = points[order[first], k]
        count = 0
        plain = 0.0
        squares = 0.0
        for slot in range(first, last, 1 + (last - first) // 32):
            offset = points[order[np.uintp(slot)], k] - origin
            count = count + 1
            plain = plain + offset
            squares = squares + offset * offset
        if squares - plain * plain / count > widest:
            axis = k
            widest = squares - plain * plain / count
    origin = points[order[first], axis]
    for slot in range(first, last):
        point = order[np.uintp(slot)]
        bits = np.int64(np.float32(points[point, axis] - origin).view(np.int32))
        keys[np.uintp(slot)] = (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32 | np.int64(point)  # floats, ordered as integers
    _select(keys, first, last, split)
    for slot in range(first, last):
        order[np.uintp(slot)] = keys[np.uintp(slot)] & 0xFFFFFFFF


@entry
def halve(points: np.ndarray, order: np.ndarray, keys: np.ndarray, first: int, cell: int, leaf: int) -> None:
    """Halve the cell that starts at ``first``, and its halves, until they hold ``leaf`` points."""
    last = min(first + cell, len(order))
    half = cell // 2
    while half >= leaf:
        for start in range(first, last - half, 2 * half):
            _split(points, order, keys, start, min(start + 2 * half, last), start + half)
        half //= 2


def tree_order(points: np.ndarray, leaf: int) -> np.ndarray:
    """The order of a k-d tree: each aligned run of 2 ** k points, down to ``leaf``, is one of its cells."""
    count = len(points)
    order = np.arange(count, dtype=np.uint32)
    keys = np.empty(count, np.int64)
    cell = 1 << (count - 1).bit_length()
    while cell > leaf:
        smaller = cell // 2 if cell > _CACHED_POINTS else leaf
        on_threads(partial(halve, points, order, keys, cell=cell, leaf=smaller), range(0, count, cell))
        cell = smaller
    return order


@entry
def blocked(points: np.ndarray) -> np.ndarray:
    """Points (n, d) as (blocks, d, WIDTH). Copies of the last point fill the last block."""
    n, dim = points.shape
    blocks = np.empty(((n + WIDTH - 1) // WIDTH, dim, WIDTH), points.dtype)
    for block in range(len(blocks)):
        for k in range(dim):
            for lane in range(WIDTH):
                blocks[block, k, lane] = points[min(block * WIDTH + lane, n - 1), k]
    return blocks


@compiled
def boxes_of(blocks: np.ndarray) -> tuple:
    """The lowest and the highest corner of each block's box, (blocks, d) each."""
    count, dim, _ = blocks.shape
    lows = np.empty((count, dim), blocks.dtype)
    highs = np.empty((count, dim), blocks.dtype)
    for block in range(count):
        for k in range(dim):
            low = high = blocks[block, k, 0]
            for lane in range(WIDTH):
                low = min(low, blocks[block, k, lane])
                high = max(high, blocks[block, k, lane])
            lows[block, k] = low
            highs[block, k] = high
    return lows, highs


@inlined
def squares_to(points: np.ndarray, point: int, blocks: np.ndarray, block: int) -> Any:
    """The squared distances from one point to those of a block."""
    dim = points.shape[1]
    if dim == 3:  # the usual case, unrolled
        a = load(blocks, 3 * block) - points[np.uintp(point), 0]
        b = load(blocks, 3 * block + 1) - points[np.uintp(point), 1]
        c = load(blocks, 3 * block + 2) - points[np.uintp(point), 2]
        return a * a + b * b + c * c
    squares = filled(blocks, 0)
    for k in range(dim):
        gap = load(blocks, dim * block + k) - points[np.uintp(point), k]
        squares = squares + gap * gap
    return squares
