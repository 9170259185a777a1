"""A tree of boxes around items, such as triangles or blocks of points, and the walk that finds the nearest ones.

Each node holds the boxes of ``WIDTH`` children, one in each lane. A block of ``WIDTH`` queries walks the tree together,
nearest box first, and passes over each box that none of them could gain from.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.clouds import for_kernels
from bosw_lightning.core.progress import on_threads_with_progress

from .blocks import boxes_of, halve, tree_order
from .jit import compiled, entry, inlined
from .vectors import WIDTH, bits_of, filled, greatest, least, load, lowest_bit, store, with_lane

_BLOCKS_PER_JOB = 512
_JOBS_WITHOUT_PROGRESS = 64


class Boxes(NamedTuple):
    """Node i of level 0 holds the items from ``i * WIDTH`` on, and node i of a higher level those nodes of the next."""

    lows: np.ndarray  # (nodes, d, WIDTH); a missing child has an empty box, from infinity to minus infinity
    highs: np.ndarray
    starts: np.ndarray  # (levels,): each level's first node


class Tree(NamedTuple):
    """A cloud in k-d order. Its items are its blocks, and copies of its last point fill the last of them."""

    order: np.ndarray  # (n,): each point's place in the cloud as it was given
    blocks: np.ndarray  # (blocks, d, WIDTH)
    boxes: Boxes


class Walk(NamedTuple):
    """Where a walk stands on each level."""

    nodes: np.ndarray  # (levels,)
    apart: np.ndarray  # (levels, WIDTH): the squared distance to each child's box; infinite once it is visited


@compiled
def boxes_around(lows: np.ndarray, highs: np.ndarray) -> Boxes:
    """From the corners (items, d) of the items' own boxes. Items that are near should be near in their order too."""
    count, dim = lows.shape
    levels = 1
    while WIDTH**levels < count:
        levels += 1
    starts = np.zeros(levels + 1, np.int64)
    for level in range(levels):
        starts[level + 1] = starts[level] + (count - 1) // WIDTH ** (level + 1) + 1

    node_lows = np.full((starts[levels], dim, WIDTH), np.inf, lows.dtype)
    node_highs = np.full((starts[levels], dim, WIDTH), -np.inf, lows.dtype)
    for item in range(count):
        for k in range(dim):
            node_lows[item // WIDTH, k, item % WIDTH] = lows[item, k]
            node_highs[item // WIDTH, k, item % WIDTH] = highs[item, k]
    for level in range(1, levels):
        for child in range(starts[level] - starts[level - 1]):
            node = starts[level] + child // WIDTH
            row = dim * (starts[level - 1] + child)
            for k in range(dim):
                node_lows[node, k, child % WIDTH] = least(load(node_lows, row + k))
                node_highs[node, k, child % WIDTH] = greatest(load(node_highs, row + k))
    return Boxes(node_lows, node_highs, starts[:levels])


@entry
def _tree_in_order(cloud: np.ndarray, order: np.ndarray) -> Tree:
    count, dim = cloud.shape
    blocks = np.empty(((count + WIDTH - 1) // WIDTH, dim, WIDTH), cloud.dtype)
    for slot in range(len(blocks) * WIDTH):
        point = order[min(slot, count - 1)]
        for k in range(dim):
            blocks[slot // WIDTH, k, slot % WIDTH] = cloud[point, k]
    lows, highs = boxes_of(blocks)
    return Tree(order, blocks, boxes_around(lows, highs))


@compiled
def small_tree_of(cloud: np.ndarray) -> Tree:
    """``tree_of``, for a kernel to call."""
    cell = 1
    while cell < len(cloud):
        cell *= 2
    order = np.arange(len(cloud)).astype(np.uint32)
    halve(cloud, order, np.empty(len(cloud), np.int64), np.int64(0), cell, np.int64(WIDTH))
    return _tree_in_order(cloud, order)


def tree_of(cloud: np.ndarray) -> Tree:
    cloud = for_kernels(cloud)
    return _tree_in_order(cloud, tree_order(cloud, WIDTH))


@compiled
def new_walk(boxes: Boxes) -> Walk:
    levels = len(boxes.starts)
    return Walk(np.empty(levels, np.int64), np.empty((levels, WIDTH), boxes.lows.dtype))


@inlined
def _enter(queries: Tree, block: int, boxes: Boxes, walk: Walk, level: int, node: int) -> None:
    """Measure from the box of a block of queries to those of a node's children."""
    dim = queries.blocks.shape[1]
    row = dim * (boxes.starts[level] + node)
    squares = filled(walk.apart, 0)
    for k in range(dim):
        low = filled(walk.apart, queries.boxes.lows[block // WIDTH, k, block % WIDTH])
        high = queries.boxes.highs[block // WIDTH, k, block % WIDTH]
        gap = max(max(load(boxes.lows, row + k) - high, low - load(boxes.highs, row + k)), 0)
        squares = squares + gap * gap
    walk.nodes[level] = node
    store(walk.apart, level, squares)


@inlined
def _to_box(queries: Tree, block: int, boxes: Boxes, node: int, lane: int) -> Any:
    """The squared distances from a block's queries to one box."""
    dim = queries.blocks.shape[1]
    squares = filled(queries.blocks, 0)
    for k in range(dim):
        values = load(queries.blocks, dim * block + k)
        low = boxes.lows[np.uintp(node), np.uintp(k), np.uintp(lane)]
        high = boxes.highs[np.uintp(node), np.uintp(k), np.uintp(lane)]
        gap = values - min(max(values, low), high)
        squares = squares + gap * gap
    return squares


@inlined
def start_walk(queries: Tree, block: int, boxes: Boxes, walk: Walk) -> int:
    """Returns the level at which the walk stands."""
    top = len(boxes.starts) - 1
    _enter(queries, block, boxes, walk, top, 0)
    return top


@inlined
def next_item(queries: Tree, block: int, boxes: Boxes, walk: Walk, level: int, best: Any) -> int:
    """The next item that may be nearer to some query than its ``best`` square, or -1. The walk is then at level 0."""
    worst = greatest(best)
    while level < len(boxes.starts):
        squares = load(walk.apart, level)
        nearest = least(squares)
        if not nearest < worst:
            level += 1
            continue
        lane = lowest_bit(~bits_of(filled(walk.apart, nearest) < squares))
        store(walk.apart, level, with_lane(squares, lane, np.inf))
        node = walk.nodes[np.uintp(level)]
        if not bits_of(_to_box(queries, block, boxes, boxes.starts[np.uintp(level)] + node, lane) < best):
            continue
        if level == 0:
            return node * WIDTH + lane
        level -= 1
        _enter(queries, block, boxes, walk, level, node * WIDTH + lane)
    return -1


@entry
def overlapping(boxes: Boxes, lows: np.ndarray, highs: np.ndarray) -> tuple:
    """For query boxes with corners (queries, d): each pair of a query and an item whose boxes meet."""
    dim = lows.shape[1]
    pairs = np.empty((len(lows) + WIDTH, 2), np.int64)
    stack = np.empty((len(boxes.starts) * WIDTH, 2), np.int64)  # levels, and nodes on them
    count = 0
    for query in range(len(lows)):
        stack[0, 0] = len(boxes.starts) - 1
        stack[0, 1] = 0
        depth = 1
        while depth:
            depth -= 1
            level = stack[depth, 0]
            node = stack[depth, 1]
            row = dim * (boxes.starts[level] + node)
            lanes = (1 << WIDTH) - 1
            for k in range(dim):
                lanes &= ~bits_of(load(boxes.highs, row + k) < lows[query, k])
                lanes &= ~bits_of(filled(highs, highs[query, k]) < load(boxes.lows, row + k))
            if count + WIDTH > len(pairs):
                pairs = np.concatenate((pairs, pairs))
            while lanes:
                child = node * WIDTH + lowest_bit(lanes)
                lanes &= lanes - 1
                if level:
                    stack[depth, 0] = level - 1
                    stack[depth, 1] = child
                    depth += 1
                else:
                    pairs[count, 0] = query
                    pairs[count, 1] = child
                    count += 1
    return pairs[:count, 0], pairs[:count, 1]


def for_all_blocks(queries: Tree, search: Callable[[int, int], None]) -> None:
    """Call ``search(first, last)`` on ranges of the blocks, on all cores."""
    count = len(queries.blocks)
    firsts = range(0, count, _BLOCKS_PER_JOB)

    def job(first: int) -> None:
        search(first, min(first + _BLOCKS_PER_JOB, count))

    on_threads_with_progress(job, firsts, "Searching", shown=len(firsts) > _JOBS_WITHOUT_PROGRESS)
