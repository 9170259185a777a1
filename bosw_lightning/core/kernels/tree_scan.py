"""The scan of a cloud in few dimensions: for each row, the columns whose cost less their potential is least.

The columns come in k-d order, and form a tree in which each node has ``WIDTH`` children. A node has a box along its own
principal axes, which is thin for a patch of a surface, and a plane above its potentials. The cost is convex, so it lies
above its tangent at the node's centre. The least difference of the two planes over the box bounds all of its columns.
"""

from typing import Any, NamedTuple

import numpy as np

from .blocks import blocked, squares_to
from .jit import entry, inlined
from .matrix_scan import keep_best
from .powers import Power, cost_of
from .vectors import (
    WIDTH,
    aligned,
    bits_of,
    filled,
    greatest,
    least,
    load,
    lowest_bit,
    magnitude,
    store,
    total,
    where,
)

_SWEEPS = 3  # of Jacobi's method. Any axes give a true bound, as long as they are orthonormal.
_ROUNDING = 1e-14  # of a bound, as a share of its terms


class AxisTree(NamedTuple):
    """Node i of level 0 is block i. A level's nodes are stored in groups, one to a lane, as a cloud's points are."""

    blocks: np.ndarray  # (blocks, d, WIDTH)
    starts: np.ndarray  # (levels + 1,): each level's first group
    centres: np.ndarray  # (groups, d, WIDTH)
    axes: np.ndarray  # (groups, d, d, WIDTH)
    lows: np.ndarray  # (groups, d, WIDTH): where the box begins along each axis, from the centre
    highs: np.ndarray
    variances: np.ndarray  # (groups, d, WIDTH), summed over the columns
    radii: np.ndarray  # (groups, WIDTH), squared


class Planes(NamedTuple):
    potentials: np.ndarray  # (blocks * WIDTH,)
    slopes: np.ndarray  # (groups, d, WIDTH), along the nodes' axes
    heights: np.ndarray  # (groups, WIDTH), at the centres; minus infinity where there is no node


@inlined
def _diagonalise(matrix: np.ndarray, axes: np.ndarray) -> None:
    """Turn the rows of ``axes``, and the symmetric matrix with them, until that is nearly diagonal."""
    dim = len(matrix)
    for step in range(_SWEEPS * dim * dim):
        i = step // dim % dim
        j = step % dim
        gap = matrix[j, j] - matrix[i, i]
        tangent = (
            2 * matrix[i, j] / (gap + np.copysign(np.sqrt(gap * gap + 4 * matrix[i, j] ** 2), gap)) if i < j else 0.0
        )
        if not 0 < abs(tangent) < 2:
            continue
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        sine = tangent * cosine
        for k in range(dim):
            axes[i, k], axes[j, k] = cosine * axes[i, k] - sine * axes[j, k], sine * axes[i, k] + cosine * axes[j, k]
            upper = cosine * matrix[i, k] - sine * matrix[j, k]
            matrix[j, k] = sine * matrix[i, k] + cosine * matrix[j, k]
            matrix[i, k] = upper
        for k in range(dim):
            left = cosine * matrix[k, i] - sine * matrix[k, j]
            matrix[k, j] = sine * matrix[k, i] + cosine * matrix[k, j]
            matrix[k, i] = left


@inlined
def _offsets(tree: AxisTree, block: int, group: int, lane: int, k: int) -> Any:
    return load(tree.blocks, tree.blocks.shape[1] * block + k) - tree.centres[group, k, lane]


@inlined
def _along(tree: AxisTree, block: int, group: int, lane: int, axis: int) -> Any:
    """A block's coordinates along one axis of a node."""
    coordinates = filled(tree.blocks, 0)
    for k in range(tree.blocks.shape[1]):
        coordinates = coordinates + _offsets(tree, block, group, lane, k) * tree.axes[group, axis, k, lane]
    return coordinates


@inlined
def _blocks_of(tree: AxisTree, level: int, node: int) -> tuple:
    first = node << (4 * level)
    return first, min(first + (1 << (4 * level)), len(tree.blocks))


@inlined
def _fit_box(tree: AxisTree, group: int, lane: int, first: int, last: int, room: np.ndarray) -> None:
    dim = tree.blocks.shape[1]
    covariance = room[0]
    axes = room[1]
    for k in range(dim):
        summed = filled(room, 0)
        for block in range(first, last):
            summed = summed + load(tree.blocks, dim * block + k)
        tree.centres[group, k, lane] = total(summed) / (WIDTH * (last - first))
        for other in range(k + 1):
            summed = filled(room, 0)
            for block in range(first, last):
                summed = summed + _offsets(tree, block, group, lane, k) * _offsets(tree, block, group, lane, other)
            covariance[k, other] = covariance[other, k] = total(summed)
            axes[k, other] = axes[other, k] = 1.0 if k == other else 0.0
    _diagonalise(covariance, axes)
    for axis in range(dim):
        for k in range(dim):
            tree.axes[group, axis, k, lane] = axes[axis, k]
        low = high = filled(room, 0)
        for block in range(first, last):
            coordinates = _along(tree, block, group, lane, axis)
            low = min(coordinates, low)
            high = max(coordinates, high)
        tree.lows[group, axis, lane] = least(low)
        tree.highs[group, axis, lane] = greatest(high)
        tree.variances[group, axis, lane] = covariance[axis, axis]
        tree.radii[group, lane] += greatest(high - least(low)) ** 2


@entry
def _fit_boxes(tree: AxisTree, room: np.ndarray) -> None:
    for level in range(len(tree.starts) - 1):
        for node in range(((len(tree.blocks) - 1) >> (4 * level)) + 1):
            first, last = _blocks_of(tree, level, node)
            _fit_box(tree, tree.starts[level] + node // WIDTH, node % WIDTH, first, last, room)


def axis_tree_of(cloud: np.ndarray) -> AxisTree:
    blocks = aligned(blocked(cloud))
    dim = cloud.shape[1]
    starts = [0]
    nodes = len(blocks)
    while nodes > 1 or len(starts) == 1:
        nodes = -(-nodes // WIDTH)
        starts.append(starts[-1] + nodes)
    centres, lows, highs, variances = aligned(np.zeros((4, starts[-1], dim, WIDTH)))
    axes = aligned(np.zeros((starts[-1], dim, dim, WIDTH)))
    tree = AxisTree(blocks, np.array(starts), centres, axes, lows, highs, variances, np.zeros((starts[-1], WIDTH)))
    _fit_boxes(tree, np.empty((2, dim, dim)))
    return tree


@inlined
def _curved(tree: AxisTree, planes: Planes, block: int, group: int, lane: int, curvature: float) -> Any:
    """The potentials of a block, less the part of the cost that is the same for every row."""
    values = load(planes.potentials, block)
    for k in range(tree.blocks.shape[1]):
        offsets = _offsets(tree, block, group, lane, k)
        values = values - offsets * offsets * curvature
    return values


@entry
def _fit_planes(tree: AxisTree, planes: Planes, curvature: float) -> None:
    dim = tree.blocks.shape[1]
    for level in range(len(tree.starts) - 1):
        for node in range(((len(tree.blocks) - 1) >> (4 * level)) + 1):
            first, last = _blocks_of(tree, level, node)
            group = tree.starts[level] + node // WIDTH
            lane = node % WIDTH
            size = curvature * tree.radii[group, lane]
            for axis in range(dim):
                summed = filled(tree.blocks, 0)
                for block in range(first, last):
                    values = _curved(tree, planes, block, group, lane, curvature) - planes.potentials[first * WIDTH]
                    summed = summed + values * _along(tree, block, group, lane, axis)
                variance = tree.variances[group, axis, lane]
                slope = total(summed) / variance if variance > 1e-12 * tree.radii[group, lane] else 0.0
                planes.slopes[group, axis, lane] = slope
                size += abs(slope) * np.sqrt(tree.radii[group, lane])
            highest = filled(tree.blocks, -np.inf)
            for block in range(first, last):
                values = _curved(tree, planes, block, group, lane, curvature)
                values = values + magnitude(values) * _ROUNDING
                for axis in range(dim):
                    values = values - _along(tree, block, group, lane, axis) * planes.slopes[group, axis, lane]
                highest = max(values, highest)
            planes.heights[group, lane] = greatest(highest) + _ROUNDING * size if size < np.inf else np.inf


def planes_above(tree: AxisTree, potentials: np.ndarray, cost: Power) -> Planes:
    padded = np.full(len(tree.blocks) * WIDTH, potentials[-1], np.float64)
    padded[: len(potentials)] = potentials
    planes = Planes(aligned(padded), aligned(np.zeros_like(tree.centres)), np.full_like(tree.radii, -np.inf))
    _fit_planes(tree, planes, cost.scale if cost.p == 2 else 0.0)
    return planes


@inlined
def _fall(tree: AxisTree, planes: Planes, row: int, gradient: Any) -> Any:
    slope = gradient - load(planes.slopes, row)
    return min(slope * load(tree.lows, row), slope * load(tree.highs, row))


@inlined
def _bounds(tree: AxisTree, planes: Planes, cost: Power, x: np.ndarray, point: int, group: int) -> Any:
    """For each node of a group, a value that none of its columns is below. Where that overflows, it is very low."""
    dim = x.shape[1]
    squares = squares_to(x, point, tree.centres, group)
    costs = cost_of(squares, cost)
    steepness = filled(x, 2 * cost.scale) if cost.p == 2 else costs * cost.p / (squares + 1e-300)
    bounds = costs - steepness * (squares + load(tree.radii, group)) * _ROUNDING
    if dim == 3:  # the usual case, unrolled
        a = (load(tree.centres, 3 * group) - x[np.uintp(point), 0]) * steepness
        b = (load(tree.centres, 3 * group + 1) - x[np.uintp(point), 1]) * steepness
        c = (load(tree.centres, 3 * group + 2) - x[np.uintp(point), 2]) * steepness
        for row in range(3 * group, 3 * group + 3):
            gradient = (
                a * load(tree.axes, 3 * row) + b * load(tree.axes, 3 * row + 1) + c * load(tree.axes, 3 * row + 2)
            )
            bounds = bounds + _fall(tree, planes, row, gradient)
    else:
        for row in range(dim * group, dim * group + dim):
            along = filled(x, 0)
            for k in range(dim):
                gap = load(tree.centres, dim * group + k) - x[np.uintp(point), np.uintp(k)]
                along = along + gap * load(tree.axes, dim * row + k)
            bounds = bounds + _fall(tree, planes, row, along * steepness)
    return max(bounds, -1e300) - load(planes.heights, group)


@inlined
def _values(tree: AxisTree, planes: Planes, cost: Power, x: np.ndarray, point: int, block: int) -> Any:
    return cost_of(squares_to(x, point, tree.blocks, block), cost) - load(planes.potentials, block)


@inlined
def _limit(best: Any, spread: float, slack: float) -> float:
    """A node must be able to beat this. It lies between the best lane and their mean."""
    lowest = least(best)
    if spread == 0:
        return lowest - slack
    return lowest + spread * min(total(best) / WIDTH - lowest, 1e300) - slack


@entry
def scan_tree(
    x: np.ndarray,
    tree: AxisTree,
    planes: Planes,
    cost: Power,
    slack: float,
    last: int,
    lower: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Fill in a scan. It passes over nodes that could gain no more than ``slack``, and ``lower`` allows for those."""
    top = len(tree.starts) - 2
    nodes = np.empty(top + 1, np.int64)
    waiting = np.empty(top + 1, np.int64)  # for the node on each level, a bit for each child that is still to visit
    winning = np.empty(WIDTH, np.int64)
    spread = min(1.0, (values.shape[1] - 1) / 8)
    start = 0
    for point in range(len(x)):
        best = _values(tree, planes, cost, x, point, start)
        winners = filled(winning, start)
        limit = _limit(best, spread, slack)
        level = top
        node = 0
        while level <= top:
            wanted = bits_of(_bounds(tree, planes, cost, x, point, tree.starts[np.uintp(level)] + node) < limit)
            if level == 0 and wanted:
                while wanted:
                    block = node * WIDTH + lowest_bit(wanted)
                    wanted &= wanted - 1
                    reduced = _values(tree, planes, cost, x, point, block)
                    winners = where(reduced < best, block, winners)
                    best = min(reduced, best)
                limit = _limit(best, spread, slack)
            nodes[np.uintp(level)] = node
            while not wanted and level <= top:
                level += 1
                wanted = waiting[np.uintp(level)] if level <= top else 0
            if wanted:
                node = nodes[np.uintp(level)] * WIDTH + lowest_bit(wanted)
                waiting[np.uintp(level)] = wanted & (wanted - 1)
                level -= 1
        store(winning, 0, winners)
        keep_best(best, winning, values, columns, point, last)
        lower[point] = min(values[point, 0], limit)
        start = columns[point, 0] // WIDTH
