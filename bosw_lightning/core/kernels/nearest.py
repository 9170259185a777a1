"""Nearest neighbours. A block of queries, one in each lane, visits only the blocks whose boxes are near enough.

Where no box can be ruled out, as between a sphere and a blob at its centre, this is brute force at full speed.
"""

from typing import Any, NamedTuple

import numpy as np

from .blocks import blocked, boxes_of, squares_to, tree_order
from .jit import entry, inlined
from .vectors import WIDTH, bits_of, filled, greatest, least, load, lowest_bit, store, total, where

_BLOCKS_PER_JOB = 256


class Tree(NamedTuple):
    """A cloud in k-d order. Copies of its last point fill the last block."""

    order: np.ndarray  # (n,): each point's place in the cloud as it was given
    points: np.ndarray  # (blocks * WIDTH, d)
    blocks: np.ndarray  # (blocks, d, WIDTH)
    lows: np.ndarray  # (groups, d, WIDTH): the corners of WIDTH blocks' boxes
    highs: np.ndarray


@entry
def tree_of(cloud: np.ndarray) -> Tree:
    (n, dim), order = cloud.shape, tree_order(cloud, np.int64(WIDTH))
    points = np.empty(((n + WIDTH - 1) // WIDTH * WIDTH, dim), cloud.dtype)
    for at in range(len(points)):
        for k in range(dim):
            points[at, k] = cloud[order[min(at, n - 1)], k]
    blocks = blocked(points)
    lows, highs = boxes_of(blocks)
    return Tree(order, points, blocks, blocked(lows), blocked(highs))


@inlined
def _between_boxes(x: Tree, block: int, y: Tree, group: int) -> Any:
    """The squared distances from one box of x to a group of y's."""
    dim, squares = x.points.shape[1], filled(x.points, 0)
    for k in range(dim):
        low, high = x.lows[block // WIDTH, k, block % WIDTH], x.highs[block // WIDTH, k, block % WIDTH]
        gap = max(max(load(y.lows, dim * group + k) - high, filled(x.points, low) - load(y.highs, dim * group + k)), 0)
        squares = squares + gap * gap
    return squares


@inlined
def _to_box(x: Tree, block: int, y: Tree, target: int) -> Any:
    """The squared distances from a block's points to one box of y."""
    dim, squares = x.points.shape[1], filled(x.points, 0)
    for k in range(dim):
        values = load(x.blocks, dim * block + k)
        low, high = y.lows[target // WIDTH, k, target % WIDTH], y.highs[target // WIDTH, k, target % WIDTH]
        gap = values - min(max(values, low), high)
        squares = squares + gap * gap
    return squares


@inlined
def _to_block(x: Tree, block: int, y: Tree, target: int) -> Any:
    """The squared distances from a block's points to their nearest in one block of y."""
    squares = filled(x.points, np.inf)
    for point in range(target * WIDTH, target * WIDTH + WIDTH):
        squares = min(squares_to(y.points, point, x.blocks, block), squares)
    return squares


@inlined
def _search(x: Tree, block: int, y: Tree, apart: np.ndarray) -> tuple:
    """For a block's points: the squared distance to y, and the first block of y that is so near."""
    start, nearest = 0, np.inf
    for group in range(len(y.lows)):
        squares = _between_boxes(x, block, y, group)
        store(apart, group, squares)
        if least(squares) < nearest:
            nearest = least(squares)
            start = group * WIDTH + lowest_bit(~bits_of(filled(apart, nearest) < squares))
    best = _to_block(x, block, y, start) * (1 + 4 * np.finfo(apart.dtype).eps)  # so that the first of a tie wins
    winners = filled(x.order, start)
    for group in range(len(y.lows)):
        wanted = bits_of(load(apart, group) < greatest(best))
        wanted &= (1 << min(WIDTH, len(y.blocks) - group * WIDTH)) - 1
        while wanted:
            target = group * WIDTH + lowest_bit(wanted)
            wanted &= wanted - 1
            if bits_of(_to_box(x, block, y, target) < best):
                squares = _to_block(x, block, y, target)
                winners = where(squares < best, target, winners)
                best = min(squares, best)
    return best, winners


@entry
def _nearest(x: Tree, y: Tree, first: int, last: int, found: np.ndarray) -> None:
    """Fill in ``found`` for a range of x's blocks."""
    apart, targets = np.empty(len(y.lows) * WIDTH, x.points.dtype), np.empty(WIDTH, np.uint32)
    for block in range(first, min(last, len(x.blocks))):
        store(targets, 0, _search(x, block, y, apart)[1])
        for point in range(block * WIDTH, min(block * WIDTH + WIDTH, len(x.order))):
            target = np.int64(targets[point % WIDTH])
            squares = squares_to(x.points, point, y.blocks, target)
            lane = lowest_bit(~bits_of(filled(apart, least(squares)) < squares))
            found[x.order[point]] = y.order[min(target * WIDTH + lane, len(y.order) - 1)]


@entry
def mean_square(x: Tree, y: Tree, cutoff: float) -> float:
    """The mean squared distance from x to y; or, once that is sure to pass ``cutoff``, a part of it that does."""
    n, apart, squares = len(x.order), np.empty(len(y.lows) * WIDTH, x.points.dtype), np.empty(WIDTH, x.points.dtype)
    whole = 0.0
    for block in range(len(x.blocks)):
        store(squares, 0, _search(x, block, y, apart)[0])
        squares[n - block * WIDTH :] = 0
        whole += total(load(squares, 0))
        if whole > cutoff * n:
            break
    return whole / n


def nearest_both_ways(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b = tree_of(x), tree_of(y)
    found = np.empty(len(x), np.int64), np.empty(len(y), np.int64)
    _nearest(a, b, 0, len(x), found[0])
    _nearest(b, a, 0, len(y), found[1])
    return found
