"""The general CPU kernel: project, sort, match and scatter, keeping nothing of size L x n.

A projection and its point's index travel through the sort as one float64 key, with the index in the lowest bits.
Clouds are held as (d, n) in float64 and gradients likewise. Points of zero weight sort last and are never matched.
"""

from typing import NamedTuple

import numpy as np

from .bitonic import LANES, LAST, empty_keys, sort_lanes
from .jit import compiled, entry
from .lanes import TINY, pack_lanes

_HUGE = 1e150


class Batch(NamedTuple):
    """A :class:`SliceProblem` as the kernels take it, with room for the costs."""

    x: np.ndarray
    y: np.ndarray
    finite: np.ndarray
    x_weights: np.ndarray
    y_weights: np.ndarray
    directions: np.ndarray
    factors: np.ndarray
    costs: np.ndarray
    p: float
    exact: bool  # whether the input is float64


class Side(NamedTuple):
    """One cloud with its working arrays."""

    cloud: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    values: np.ndarray  # the sorted projections
    order: np.ndarray  # the point at each rank
    slopes: np.ndarray
    spare: np.ndarray


@compiled
def _first_kept(weights: np.ndarray, start: int) -> int:
    """The first point that counts, from ``start`` round to it again; -1 if there is none."""
    for i in range(start, start + len(weights)):
        if weights[i % len(weights)] > 0:
            return i % len(weights)
    return -1


@entry
def load(
    clouds: np.ndarray, weights: np.ndarray, centre: np.ndarray, unit: np.ndarray, out: np.ndarray, finite: np.ndarray
) -> None:
    """Write the scaled clouds to ``out`` (B, d, n), and clear ``finite`` where a point that counts is not."""
    for b in range(len(clouds)):
        kept = weights[b % len(weights)]
        scale = 1 / np.float64(unit[b])
        faults = 0
        count = 0
        for k in range(clouds.shape[2]):
            middle = np.float64(centre[b, k])
            for i in range(clouds.shape[1]):
                value = (clouds[b, i, k] - middle) * scale if kept[i] > 0 else 0.0
                faults += not abs(value) < _HUGE
                count += kept[i] > 0
                out[b, k, i] = value
        finite[b] &= faults == 0 and count > 0


@entry
def add_copies(copies: np.ndarray, finite: np.ndarray, total: np.ndarray) -> None:
    """The sum of the threads' gradients (copies, B, d, n) as (B, n, d). It is NaN for a pair that is not finite."""
    for b in range(len(total)):
        for k in range(total.shape[2]):
            row = copies[0, b, k]
            for copy in range(1, len(copies)):
                for i in range(len(row)):
                    row[i] += copies[copy, b, k, i]
            for i in range(len(row)):
                total[b, i, k] = row[i] if finite[b] else np.nan


@compiled
def largest_bits(values: np.ndarray) -> np.int32:
    """The bits of the largest magnitude among float32 values, and at least those of the smallest normal float."""
    bits = values.reshape(-1).view(np.int32)
    largest = np.int32(1 << 23)
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
    return largest


@compiled
def index_mask(n: int) -> int:
    mask = 1
    while mask < n - 1:
        mask = 2 * mask + 1
    return mask


@compiled
def _project(cloud: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
    for i in range(cloud.shape[1]):
        out[i] = cloud[0, i] * theta[0]
    for k in range(1, len(theta)):
        row = cloud[k]
        factor = theta[k]
        for i in range(len(row)):
            out[i] += row[i] * factor


@entry
def pack(cloud: np.ndarray, weights: np.ndarray, theta: np.ndarray, keys: np.ndarray) -> None:
    """The keys of one direction."""
    _project(cloud, theta, keys)
    for i in range(len(weights)):
        keys[i] = keys[i] + TINY if weights[i] > 0 else LAST
    bits = keys.view(np.int64)
    mask = index_mask(len(weights))
    for i in range(len(weights)):
        bits[i] = bits[i] & ~mask | i


@entry
def new_side(cloud: np.ndarray, weights: np.ndarray, gradient: np.ndarray) -> Side:
    count = 0
    for i in range(len(weights)):
        count += weights[i] > 0
    return Side(
        cloud,
        weights,
        gradient,
        np.empty(count),
        np.empty(count, np.uint32),
        np.empty(count),
        np.empty(len(weights)),
    )


@compiled
def _unpack(side: Side, keys: np.ndarray, lane: int, theta: np.ndarray, exact: bool) -> None:
    cloud = side.cloud
    weights = side.weights
    values = side.values
    order = side.order
    spare = side.spare
    bits = keys.view(np.int64)
    value_bits = values.view(np.int64)
    mask = index_mask(len(weights))
    for i in range(len(values)):
        key = bits[i, lane]
        order[i] = key & mask
        value_bits[i] = key & ~mask
    if exact:  # float64 input needs the bits that the index took
        _project(cloud, theta, spare)
        for i in range(len(values)):
            values[i] = spare[order[i]]


@compiled
def _slope(gap: float, p: float) -> float:
    """``sign(gap) |gap|^(p - 1)``: times ``gap`` it is the cost, and times ``p`` the cost's derivative."""
    if p == 2:
        return gap
    return np.sign(gap) if p == 1 else np.sign(gap) * abs(gap) ** (p - 1)


@compiled
def _match_equal(x: Side, y: Side, p: float) -> float:
    a = x.values
    slope_a = x.slopes
    b = y.values
    slope_b = y.slopes
    total = 0.0
    share = 1 / len(a)
    if p == np.inf:
        for i in range(len(a)):
            total = max(total, abs(a[i] - b[i]))
        return total
    if p == 2:
        for i in range(len(a)):
            slope_a[i] = (a[i] - b[i]) * share
    else:
        for i in range(len(a)):
            slope_a[i] = _slope(a[i] - b[i], p) * share
    for i in range(len(a)):
        total += slope_a[i] * (a[i] - b[i])
        slope_b[i] = -slope_a[i]
    return total


@compiled
def _ends(side: Side, total: float) -> np.ndarray:
    """Where each sorted point's mass ends, out of ``total``. Whole numbers stay exact, and so do their ties."""
    weights = side.weights
    order = side.order
    ends = side.spare
    mass = 0.0
    for i in range(len(order)):
        mass += weights[order[i]]
        ends[i] = mass
    factor = total / mass
    for i in range(len(order)):
        ends[i] *= factor
    return ends


@compiled
def _match_quantiles(x: Side, y: Side, p: float) -> float:
    a = x.values
    slope_a = x.slopes
    b = y.values
    slope_b = y.slopes
    whole = float(len(a)) * len(b)
    ends_a = _ends(x, whole)
    ends_b = _ends(y, whole)
    slope_a[:] = 0
    slope_b[:] = 0
    i = j = np.uintp(0)
    total = 0.0
    done = 0.0
    share = 1 / whole
    while i < len(a) and j < len(b):
        u = ends_a[i]
        v = ends_b[j]
        end = min(u, v)
        gap = a[i] - b[j]
        if p == np.inf:
            total = max(total, abs(gap) if end > done else 0.0)
        else:
            slope = _slope(gap if end > done else 0.0, p) * (end - done) * share
            total += slope * gap
            slope_a[i] += slope
            slope_b[j] -= slope
        done = end
        i += np.uintp(u <= v)
        j += np.uintp(v <= u)
    return total


@compiled
def _scatter(side: Side, theta: np.ndarray, factor: float) -> None:
    gradient = side.gradient
    order = side.order
    slopes = side.slopes
    spare = side.spare
    if gradient.size == 0:
        return
    if len(order) < len(spare):
        spare[:] = 0
    for i in range(len(order)):
        spare[order[i]] = slopes[i]
    for k in range(len(theta)):
        row = gradient[k]
        scale = theta[k] * factor
        for i in range(len(row)):
            row[i] += spare[i] * scale


@compiled
def _uniform_count(weights: np.ndarray) -> int:
    """How many points count, if all of them have one weight; otherwise 0."""
    first = weights[_first_kept(weights, np.intp(0))]
    count = 0
    same = 0
    for i in range(len(weights)):
        count += weights[i] > 0
        same += weights[i] == first
    return count if count == same else 0


@entry
def pairs_off(wx: np.ndarray, wy: np.ndarray) -> bool:
    """Whether the plan simply pairs the sorted points."""
    return _uniform_count(wx) == _uniform_count(wy) > 0


@compiled
def _extent(weights: np.ndarray) -> tuple:
    """How many points must be sorted, which leaves out padding at the end, and which of those to ignore."""
    n = len(weights)
    while not weights[n - 1] > 0:
        n -= 1
    ignored = np.empty(n, np.intp)
    count = 0
    for i in range(n):
        if not weights[i] > 0:
            ignored[count] = i
            count += 1
    return n, ignored[:count]


@entry
def finish(
    x: Side, y: Side, kx: np.ndarray, ky: np.ndarray, lane: int, theta: np.ndarray, factor: float, settings: tuple
) -> float:
    """The cost of one direction from its sorted keys. Adds ``factor`` times its gradient to each side's."""
    p, exact, equal = settings
    _unpack(x, kx, lane, theta, exact)
    _unpack(y, ky, lane, theta, exact)
    cost = _match_equal(x, y, p) if equal else _match_quantiles(x, y, p)
    _scatter(x, theta, factor * p)
    _scatter(y, theta, factor * p)
    return cost


@compiled
def _sort_block(cloud: np.ndarray, ignored: np.ndarray, n: int, lanes: np.ndarray, keys: np.ndarray, mask: int) -> None:
    pack_lanes(keys, cloud, lanes, n, mask)
    for i in ignored:
        for lane in range(LANES):
            keys[i, lane] = LAST
    sort_lanes(keys, n, LAST)


@compiled
def fill_lanes(lanes: np.ndarray, thetas: np.ndarray, first: int, used: int) -> None:
    """Put ``used`` directions into the columns of ``lanes``. Spare lanes repeat the last."""
    for lane in range(LANES):
        for k in range(len(lanes)):
            lanes[k, lane] = thetas[first + min(lane, used - 1), k]


@entry
def run_short(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """Fill in the costs and gradients of a range of clouds and of directions, eight directions to a sort."""
    xs, ys, finite, wx, wy, directions, factors, costs, p, exact = batch
    kx = empty_keys(xs.shape[2])
    ky = empty_keys(ys.shape[2])
    mask_x = index_mask(xs.shape[2])
    mask_y = index_mask(ys.shape[2])
    lanes = np.zeros((xs.shape[1], LANES))
    for b in range(clouds[0], clouds[1]):
        if not finite[b]:
            continue
        u = wx[b % len(wx)]
        v = wy[b % len(wy)]
        thetas = directions[b % len(directions)]
        x = new_side(xs[b], u, gx[b])
        y = new_side(ys[b], v, gy[b])
        n, ignored_x = _extent(u)
        m, ignored_y = _extent(v)
        settings = (p, exact, pairs_off(u, v))
        for first in range(slices[0], slices[1], LANES):
            used = min(LANES, slices[1] - first)
            fill_lanes(lanes, thetas, first, used)
            _sort_block(xs[b], ignored_x, n, lanes, kx, mask_x)
            _sort_block(ys[b], ignored_y, m, lanes, ky, mask_y)
            for direction in range(first, first + used):
                costs[b, direction] = finish(
                    x, y, kx, ky, direction - first, thetas[direction], factors[b % len(factors), direction], settings
                )


def run_long(batch: Batch, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """As :func:`run_short`, with NumPy's sort, one direction at a time: O(n log n) time, an eighth of the keys."""
    xs, ys, finite, wx, wy, directions, factors, costs, p, exact = batch
    kx = np.empty(xs.shape[2])
    ky = np.empty(ys.shape[2])
    for b in range(*clouds):
        if not finite[b]:
            continue
        u = wx[b % len(wx)]
        v = wy[b % len(wy)]
        thetas = directions[b % len(directions)]
        settings = (p, exact, pairs_off(u, v))
        x = new_side(xs[b], u, gx[b])
        y = new_side(ys[b], v, gy[b])
        for direction in range(*slices):
            for side, keys in ((x, kx), (y, ky)):
                pack(side.cloud, side.weights, thetas[direction], keys)
                keys.sort()
            costs[b, direction] = finish(
                x, y, kx[:, None], ky[:, None], 0, thetas[direction], factors[b % len(factors), direction], settings
            )
