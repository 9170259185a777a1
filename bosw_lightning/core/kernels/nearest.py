"""Nearest neighbours between clouds, in time n log n.

Where no box can be ruled out, as between a sphere and a blob at its centre, this is brute force at full speed.
"""

from functools import partial
from typing import Any

import numpy as np

from bosw_lightning.core.clouds import for_kernels
from bosw_lightning.core.neighbours import Nearest

from .boxes import Tree, Walk, for_all_blocks, new_walk, next_item, small_tree_of, start_walk, tree_of
from .jit import entry, inlined
from .vectors import WIDTH, bits_of, filled, least, load, lowest_bit, store, total, where

_ROUNDING_STEPS = 4
_SMALL_POINTS = 1 << 14


@inlined
def _to_point(blocks: np.ndarray, block: int, others: np.ndarray, other: int, lane: int) -> Any:
    """The squared distances from the points of a block to one point of another."""
    dim = blocks.shape[1]
    row = np.uintp(other)
    column = np.uintp(lane)
    if dim == 3:  # the usual case, unrolled
        a = load(blocks, 3 * block) - others[row, 0, column]
        b = load(blocks, 3 * block + 1) - others[row, 1, column]
        c = load(blocks, 3 * block + 2) - others[row, 2, column]
        return a * a + b * b + c * c
    squares = filled(blocks, 0)
    for k in range(dim):
        gap = load(blocks, dim * block + k) - others[row, k, column]
        squares = squares + gap * gap
    return squares


@inlined
def _search(x: Tree, block: int, y: Tree, walk: Walk) -> tuple:
    """For each point of a block: the squared distance to y, and the block of y that is so near."""
    best = filled(x.blocks, np.inf)
    winners = filled(x.order, 0)
    certainly_less = 1 - _ROUNDING_STEPS * np.finfo(x.blocks.dtype).eps  # or each copy of a point might be visited
    level = start_walk(x, block, y.boxes, walk)
    while True:
        target = next_item(x, block, y.boxes, walk, level, best * certainly_less)
        if target < 0:
            return best, winners
        level = 0
        squares = filled(x.blocks, np.inf)
        for lane in range(WIDTH):
            squares = min(_to_point(x.blocks, block, y.blocks, target, lane), squares)
        winners = where(squares < best, target, winners)
        best = min(squares, best)


@entry
def _nearest(x: Tree, y: Tree, indices: np.ndarray, distances: np.ndarray, first: int, last: int) -> None:
    """Fill in the answers for a range of x's blocks."""
    walk = new_walk(y.boxes)
    targets = np.empty(WIDTH, np.uint32)
    for block in range(first, last):
        store(targets, 0, _search(x, block, y, walk)[1])
        for lane in range(min(WIDTH, len(x.order) - block * WIDTH)):
            target = np.int64(targets[lane])
            squares = _to_point(y.blocks, target, x.blocks, block, lane)
            square = least(squares)
            slot = target * WIDTH + lowest_bit(~bits_of(filled(x.blocks, square) < squares))
            point = x.order[block * WIDTH + lane]
            indices[point] = y.order[min(slot, len(y.order) - 1)]
            distances[point] = np.sqrt(square)


@entry
def mean_square(x: Tree, y: Tree, cutoff: float) -> float:
    """The mean squared distance from x to y; or, once that is sure to pass ``cutoff``, a part of it that does."""
    count = len(x.order)
    walk = new_walk(y.boxes)
    squares = np.empty(WIDTH, x.blocks.dtype)
    summed = 0.0
    for block in range(len(x.blocks)):
        store(squares, 0, _search(x, block, y, walk)[0])
        squares[count - block * WIDTH :] = 0
        summed += total(load(squares, 0))
        if summed > cutoff * count:
            break
    return summed / count


def nearest_points(x: Tree, y: Tree) -> Nearest:
    nearest = Nearest(np.empty(len(x.order), x.blocks.dtype), np.empty(len(x.order), np.int32))
    for_all_blocks(x, partial(_nearest, x, y, nearest.indices, nearest.distances))
    return nearest


@entry
def _small_both_ways(x: np.ndarray, y: np.ndarray, indices: np.ndarray, distances: np.ndarray) -> None:
    """In one call, since Python's share would be a tenth of the time. The answers for x come first."""
    x_tree = small_tree_of(x)
    y_tree = small_tree_of(y)
    first = np.int64(0)
    _nearest(x_tree, y_tree, indices[: len(x)], distances[: len(x)], first, len(x_tree.blocks))
    _nearest(y_tree, x_tree, indices[len(x) :], distances[len(x) :], first, len(y_tree.blocks))


def nearest_both_ways(x: np.ndarray, y: np.ndarray) -> tuple[Nearest, Nearest]:
    n = len(x)
    if n + len(y) <= _SMALL_POINTS:
        indices = np.empty(n + len(y), np.int32)
        distances = np.empty(len(indices), x.dtype)
        _small_both_ways(for_kernels(x), for_kernels(y), indices, distances)
        return Nearest(distances[:n], indices[:n]), Nearest(distances[n:], indices[n:])
    x_tree = tree_of(x)
    y_tree = tree_of(y)
    return nearest_points(x_tree, y_tree), nearest_points(y_tree, x_tree)
