"""The sliced costs and their gradients, for any sizes, weights and dimension: ``WIDTH`` directions at a time.

Each direction has a lane of a *tile* (points, WIDTH). A small matmul projects a cloud into the tile, the lanes are
sorted and matched, each point's slope goes back to its row, and the same matmul turns the slopes into the gradient.
In few dimensions, a slope is added straight to its point's gradient.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import entry, inlined, part, pasted
from .lengths import largest_size
from .sorting import Tile, sort_by_bits, sort_by_coarse_keys, sort_values
from .vectors import (
    SHORT_ROW,
    WIDTH,
    add_to_short_row,
    by_lane,
    converted,
    filled,
    load,
    magnitude,
    power,
    store,
    taken,
    where,
)

ROWS = 6  # of a matmul, whose sums fit the registers of AVX2
PROBES = 15  # points whose median is the centre
_HALF = WIDTH // 2
_LEAST_GAP = 1e-300


class Batch(NamedTuple):
    """The clouds are (B, n, d). All else that may differ among them has B rows, or one for all."""

    x: np.ndarray
    y: np.ndarray
    x_weights: np.ndarray  # float64; with no columns where the points weigh alike
    y_weights: np.ndarray
    directions: np.ndarray
    factors: np.ndarray  # of each direction's cost in the gradient
    gap_scales: np.ndarray  # by which the gaps are multiplied
    p: float  # with infinity, a direction's cost is its largest gap
    units: np.ndarray  # (B,), to fill in
    costs: np.ndarray  # (B, L), to fill in


class Side(NamedTuple):
    """A thread's room for one cloud. Its rows are filled up to a multiple of ``ROWS``."""

    cloud: np.ndarray  # (rows, d): the points that have a weight, centred and scaled
    indices: np.ndarray  # (rows,): where those are in the caller's cloud
    weights: np.ndarray  # (rows,)
    tile: Tile
    ends: np.ndarray  # (rows, WIDTH) in float64: the mass up to each rank. Without weights it has no rows.
    gradient: np.ndarray  # (rows, d rounded up to SHORT_ROW or to a multiple of WIDTH), or with no rows


class Masses(NamedTuple):
    points: int
    summed: float
    differ: bool


class Room(NamedTuple):
    x: Side
    y: Side
    centre: np.ndarray  # (d + PROBES,)
    lanes: np.ndarray  # (d, WIDTH): the directions
    steps: np.ndarray  # (WIDTH, d rounded up likewise): how a slope moves a point
    sums: np.ndarray  # (2, WIDTH) in float64
    ranks: np.ndarray  # (2, WIDTH) in int32: where each lane stands in x and in y
    spare: np.ndarray  # a tile of int32
    halves: np.ndarray  # (WIDTH,): 0 for the lower lanes, and 1 for the upper
    upper_ordered: np.ndarray  # x's sorted tile, seen from its middle lane on


@part
def _multiply(left: np.ndarray, n: int, depth: int, right: np.ndarray, out: np.ndarray, adds: bool) -> None:
    """``out[:n] = left[:n, :depth] @ right[:depth]``, or ``+=``."""
    chunks = out.shape[1] // WIDTH
    zero = filled(out, 0)
    for row in range(0, n, ROWS):
        for chunk in range(chunks):
            at = row * chunks + chunk
            a = b = c = d = e = f = zero
            for k in range(depth):
                factors = load(right, k * chunks + chunk)
                a = a + factors * left[np.uintp(row), np.uintp(k)]
                b = b + factors * left[np.uintp(row + 1), np.uintp(k)]
                c = c + factors * left[np.uintp(row + 2), np.uintp(k)]
                d = d + factors * left[np.uintp(row + 3), np.uintp(k)]
                e = e + factors * left[np.uintp(row + 4), np.uintp(k)]
                f = f + factors * left[np.uintp(row + 5), np.uintp(k)]
            store(out, at, a + load(out, at) if adds else a)
            store(out, at + chunks, b + load(out, at + chunks) if adds else b)
            store(out, at + 2 * chunks, c + load(out, at + 2 * chunks) if adds else c)
            store(out, at + 3 * chunks, d + load(out, at + 3 * chunks) if adds else d)
            store(out, at + 4 * chunks, e + load(out, at + 4 * chunks) if adds else e)
            store(out, at + 5 * chunks, f + load(out, at + 5 * chunks) if adds else f)


@part
def _masses(cloud: np.ndarray, weights: np.ndarray, side: Side) -> Masses:
    """With weights, it copies the points that have one into the side's cloud."""
    if not len(weights):
        return Masses(len(cloud), float(len(cloud)), False)
    count = 0
    summed = 0.0
    differ = False
    for point in range(len(cloud)):
        if weights[point] > 0:
            for k in range(cloud.shape[1]):
                side.cloud[count, k] = cloud[point, k]
            side.indices[count] = point
            side.weights[count] = weights[point]
            summed += weights[point]
            differ |= weights[point] != side.weights[0]
            count += 1
    return Masses(count, summed if differ else float(count), differ)


@part
def _find_centre(cloud: np.ndarray, centre: np.ndarray) -> None:
    """The median of a few points, which outliers do not move."""
    dim = cloud.shape[1]
    for k in range(dim):
        for probe in range(PROBES):  # an insertion sort without branches
            value = np.float64(cloud[int((probe + 1) * 0.618034 % 1 * len(cloud)), k])
            for slot in range(dim, dim + probe):
                centre[slot], value = min(centre[slot], value), max(centre[slot], value)
            centre[dim + probe] = value
        centre[k] = centre[dim + PROBES // 2]


@part
def _load(cloud: np.ndarray, centre: np.ndarray, scale: float, side: Side) -> None:
    for point in range(len(cloud)):
        for k in range(cloud.shape[1]):
            side.cloud[point, k] = cloud[point, k] * scale - centre[k] * scale
    for row in range(side.gradient.size // WIDTH):
        store(side.gradient, row, filled(side.gradient, 0))


@inlined
def _slopes(gaps: Any, p: float) -> Any:
    """``sign(gap) |gap|^(p - 1)``: times the gap it is the cost, and times p the cost's derivative."""
    if p == 2:
        return gaps
    sizes = max(magnitude(gaps), _LEAST_GAP)
    if p == 1:
        return gaps / sizes
    least = _LEAST_GAP ** (1 / max(p - 1, 1))
    return where(sizes < least, 0.0, gaps / sizes * power(min(max(sizes, least), 1 / least), p - 1))


@part
def _match_squares(x: Tile, y: Tile, y_ordered: np.ndarray, n: int, needs_y: bool, sums: np.ndarray) -> None:
    """``_match_evenly`` for clouds of one size and p = 2."""
    costs = filled(sums, 0)
    for rank in range(n):
        gaps = load(x.ordered, rank) - load(y_ordered, rank)
        costs = costs + converted(gaps, sums) * converted(gaps, sums)
        store(x.values, rank, gaps * (1 / n))
        if needs_y:
            store(y.values, rank, gaps * (1 / n))
    store(sums, 0, costs / n)


@part
def _match_evenly(
    x: Tile, y: Tile, y_ordered: np.ndarray, n: int, m: int, scale: float, p: float, sums: np.ndarray
) -> None:
    """For points that weigh alike, all lanes climb the same staircase. The slopes go to ``values``, by rank."""
    costs = x_slopes = y_slopes = filled(sums, 0)
    share = 1 / (n * m)
    i = j = done = 0
    while i < n:
        end = min((i + 1) * m, (j + 1) * n)
        gaps = converted(load(x.ordered, i) - load(y_ordered, j), sums) * scale
        if p == np.inf:
            costs = max(magnitude(gaps), costs)
        else:
            slopes = _slopes(gaps, p) * ((end - done) * share)
            costs = costs + slopes * gaps
            x_slopes = x_slopes + slopes
            y_slopes = y_slopes + slopes
        done = end
        if end == (i + 1) * m:
            store(x.values, i, converted(x_slopes, x.values))
            x_slopes = filled(sums, 0)
            i += 1
        if end == (j + 1) * n:
            store(y.values, j, converted(y_slopes, y.values))
            y_slopes = filled(sums, 0)
            j += 1
    store(sums, 0, costs)


@part
def _find_ends(side: Side, n: int, has_weights: bool, factor: float) -> None:
    """Whole weights stay exact, and so do their ties. The last point takes whatever is left."""
    mass = filled(side.ends, 0)
    for rank in range(n):
        mass = mass + (taken(side.weights, side.tile.points, rank) if has_weights else filled(side.ends, 1))
        store(side.ends, rank, mass * factor)
        store(side.tile.values, rank, filled(side.tile.values, 0))
    store(side.ends, n - 1, filled(side.ends, np.inf))


@inlined
def _add_by_lane(values: np.ndarray, ranks: np.ndarray, side: int, slopes: np.ndarray) -> None:
    for lane in range(WIDTH):
        values[np.uint32(ranks[side, lane]), lane] += slopes[1, lane]


@part
def _match_by_weight(room: Room, steps: int, whole: float, scale: float, p: float) -> None:
    """Each lane climbs a staircase of its own."""
    x = room.x
    y = room.y
    sums = room.sums
    ranks = room.ranks
    costs = done = filled(sums, 0)
    x_ranks = filled(ranks, 0)
    for step in range(steps):
        store(ranks, 0, x_ranks)
        store(ranks, 1, filled(ranks, step) - x_ranks)
        x_ends = by_lane(x.ends, ranks, 0)
        y_ends = by_lane(y.ends, ranks, 1)
        x_ranks = where(y_ends < x_ends, x_ranks, x_ranks + 1)
        ends = min(min(x_ends, y_ends), whole)
        gaps = converted(by_lane(x.tile.ordered, ranks, 0) - by_lane(y.tile.ordered, ranks, 1), sums) * scale
        if p == np.inf:
            costs = where(done < ends, max(magnitude(gaps), costs), costs)
        else:
            slopes = _slopes(where(done < ends, gaps, filled(sums, 0)), p) * (ends - done) * (1 / whole)
            costs = costs + slopes * gaps
            store(sums, 1, slopes)
            if len(x.gradient):
                _add_by_lane(x.tile.values, ranks, 0, sums)
            if len(y.gradient):
                _add_by_lane(y.tile.values, ranks, 1, sums)
        done = ends
    store(sums, 0, costs)


@part
def _sort(tile: Tile, n: int, needs_points: bool, is_crowded: bool, spare: np.ndarray) -> bool:
    """Returns whether the cloud is too crowded for coarse keys, which are then not tried again."""
    if not needs_points and tile.values.itemsize == 4:
        sort_values(tile, n)
    elif is_crowded or not sort_by_coarse_keys(tile, n):
        sort_by_bits(tile, n, spare)
        return True
    return is_crowded


@part
def _add_gradient(side: Side, n: int, points: np.ndarray, first_lane: int, used: int, steps: np.ndarray) -> None:
    by_rank = side.tile.values
    if steps.shape[1] == SHORT_ROW:
        for rank in range(n):
            for lane in range(used):
                point = np.uint32(points[np.uintp(rank), np.uintp(first_lane + lane)])
                add_to_short_row(side.gradient, point, steps, lane, by_rank[np.uintp(rank), np.uintp(lane)])
        return
    by_point = side.tile.ordered
    for half in range(0, used, _HALF):
        for rank in range(n):
            for lane in range(_HALF):
                point = np.uint32(points[np.uintp(rank), np.uintp(first_lane + half + lane)])
                by_point[point, np.uintp(half + lane)] = by_rank[np.uintp(rank), np.uintp(half + lane)]
    _multiply(by_point, n, used, steps, side.gradient, np.bool_(True))


@pasted
def _solve_pair(batch: Batch, room: Room, pair: int, x: Masses, y: Masses, first: int, last: int) -> None:
    n, x_mass, x_has_weights = x
    m, y_mass, y_has_weights = y
    dim = batch.x.shape[2]
    needs_x = len(room.x.gradient) > 0
    needs_y = len(room.y.gradient) > 0
    has_weights = x_has_weights or y_has_weights
    scale = batch.gap_scales[pair % len(batch.gap_scales)]
    directions = batch.directions[pair % len(batch.directions)]
    x_is_crowded = y_is_crowded = np.bool_(False)
    for start in range(first, last, WIDTH):
        used = min(WIDTH, last - start)
        shares_tile = used <= _HALF and n == m and not has_weights  # y then takes the upper lanes of x's tile
        for lane in range(WIDTH):
            direction = start + min(lane % _HALF if shares_tile else lane, used - 1)
            for k in range(dim):
                room.lanes[k, lane] = directions[direction, k]
        _multiply(room.x.cloud, n, dim, room.lanes, room.x.tile.values, np.bool_(False))
        _multiply(room.y.cloud, m, dim, room.lanes, room.y.tile.values, np.bool_(False))
        if shares_tile:
            is_lower = load(room.halves, 0) < 1
            for row in range(n):
                store(
                    room.x.tile.values,
                    row,
                    where(is_lower, load(room.x.tile.values, row), load(room.y.tile.values, row)),
                )
        needs_points = needs_x or x_has_weights or (shares_tile and needs_y)
        x_is_crowded = _sort(room.x.tile, n, needs_points, x_is_crowded, room.spare)
        if not shares_tile:
            y_is_crowded = _sort(room.y.tile, m, needs_y or y_has_weights, y_is_crowded, room.spare)

        y_ordered = room.upper_ordered if shares_tile else room.y.tile.ordered
        if has_weights:
            _find_ends(room.x, n, x_has_weights, y_mass)
            _find_ends(room.y, m, y_has_weights, x_mass)
            _match_by_weight(room, n + m - 1, x_mass * y_mass, scale, batch.p)
        elif n == m and batch.p == 2:
            _match_squares(room.x.tile, room.y.tile, y_ordered, n, needs_y, room.sums)
        else:
            _match_evenly(room.x.tile, room.y.tile, y_ordered, n, m, scale, batch.p, room.sums)
        for lane in range(used):
            batch.costs[pair, start + lane] = room.sums[0, lane]
            factor = batch.p * batch.factors[pair % len(batch.factors), start + lane]
            for k in range(dim if needs_x or needs_y else 0):
                room.steps[lane, k] = factor * directions[start + lane, k]
        if needs_x:
            _add_gradient(room.x, n, room.x.tile.points, np.int64(0), used, room.steps)
        if needs_y:
            points = room.x.tile.points if shares_tile else room.y.tile.points
            _add_gradient(room.y, m, points, _HALF * shares_tile, used, room.steps)


@part
def _write_gradient(side: Side, n: int, has_indices: bool, sign: float, out: np.ndarray) -> None:
    for point in range(n if len(out) else 0):
        index = side.indices[point] if has_indices else point
        for k in range(out.shape[1]):
            out[np.uintp(index), k] = sign * side.gradient[point, k]


@entry
def solve_pairs(batch: Batch, room: Room, gx: np.ndarray, gy: np.ndarray, pairs: tuple, slices: tuple) -> None:
    """Fill in the costs and gradients of a range of pairs and of directions. A pair that is not finite is left out."""
    for pair in range(pairs[0], pairs[1]):
        x_masses = _masses(batch.x[pair], batch.x_weights[pair % len(batch.x_weights)], room.x)
        y_masses = _masses(batch.y[pair], batch.y_weights[pair % len(batch.y_weights)], room.y)
        x = room.x.cloud[: x_masses.points] if batch.x_weights.size else batch.x[pair]
        y = room.y.cloud[: y_masses.points] if batch.y_weights.size else batch.y[pair]
        size = max(largest_size(x), largest_size(y), np.finfo(batch.x.dtype).tiny)
        if not (size < np.inf and len(x) and len(y)):
            continue
        batch.units[pair] = np.int64(np.float64(size).view(np.int64) & -(2**52)).view(np.float64)  # a power of two
        _find_centre(y, room.centre)
        _load(x, room.centre, 1 / batch.units[pair], room.x)
        _load(y, room.centre, 1 / batch.units[pair], room.y)
        _solve_pair(batch, room, pair, x_masses, y_masses, slices[0], slices[1])
        _write_gradient(room.x, len(x), batch.x_weights.size > 0, 1.0, gx[pair])
        _write_gradient(room.y, len(y), batch.y_weights.size > 0, -1.0, gy[pair])
