"""The general CPU kernel: project, sort, match and scatter, keeping nothing of size L x n.

A projection and its point's index travel through the sort as one float64 key, with the index in the lowest bits.
Clouds are held as (d, n) in float64 and gradients likewise. Points of zero weight sort last and are never matched.
"""

import numpy as np

from .bitonic import LANES, LAST, compiled, empty_keys, sort_lanes
from .lanes import TINY, pack_lanes

_HUGE = 1e150


@compiled
def _first_kept(weights: np.ndarray, start: int) -> int:
    """The first point that counts, from ``start`` round to it again; -1 if there is none."""
    for i in range(start, start + len(weights)):
        if weights[i % len(weights)] > 0:
            return i % len(weights)
    return -1


@compiled
def centre_of(cloud: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A point amid the cloud that one outlier cannot move: the median of three of its points, by coordinate."""
    first = _first_kept(weights, np.intp(0))
    second = _first_kept(weights, first + 1)
    a, b, c = cloud[first], cloud[second], cloud[_first_kept(weights, second + 1)]
    centre = np.empty(len(a))
    for k in range(len(a)):
        centre[k] = max(min(a[k], b[k]), min(max(a[k], b[k]), c[k]))
    return centre


@compiled
def load(cloud: np.ndarray, weights: np.ndarray, centre: np.ndarray, out: np.ndarray) -> bool:
    """Write the centred cloud to ``out``, and say whether every point that counts is finite."""
    faults = 0
    for k in range(cloud.shape[1]):
        for i in range(cloud.shape[0]):
            value = cloud[i, k] - centre[k] if weights[i] > 0 else 0.0
            faults += not abs(value) < _HUGE
            out[k, i] = value
    return faults == 0


@compiled
def load_pairs(x: np.ndarray, y: np.ndarray, wx: np.ndarray, wy: np.ndarray) -> tuple:
    """Both batches, centred together and transposed, and which pairs are finite."""
    xs = np.empty((x.shape[0], x.shape[2], x.shape[1]))
    ys = np.empty((y.shape[0], y.shape[2], y.shape[1]))
    finite = np.zeros(len(x), np.bool_)
    for b in range(len(x)):
        u, v = wx[b % len(wx)], wy[b % len(wy)]
        if _first_kept(u, np.intp(0)) >= 0 and _first_kept(v, np.intp(0)) >= 0:
            centre = centre_of(y[b], v)
            finite[b] = load(x[b], u, centre, xs[b]) and load(y[b], v, centre, ys[b])
    return xs, ys, finite


@compiled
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
        row, factor = cloud[k], theta[k]
        for i in range(len(row)):
            out[i] += row[i] * factor


@compiled
def pack(cloud: np.ndarray, weights: np.ndarray, theta: np.ndarray, keys: np.ndarray) -> None:
    """The keys of one direction."""
    _project(cloud, theta, keys)
    for i in range(len(weights)):
        keys[i] = keys[i] + TINY if weights[i] > 0 else LAST
    bits, mask = keys.view(np.int64), index_mask(len(weights))
    for i in range(len(weights)):
        bits[i] = bits[i] & ~mask | i


@compiled
def new_side(cloud: np.ndarray, weights: np.ndarray, gradient: np.ndarray) -> tuple:
    """One cloud with its working arrays: sorted values, their points, their slopes, and a spare row."""
    count = 0
    for i in range(len(weights)):
        count += weights[i] > 0
    return (
        cloud,
        weights,
        gradient,
        np.empty(count),
        np.empty(count, np.uint32),
        np.empty(count),
        np.empty(len(weights)),
    )


@compiled
def _unpack(side: tuple, keys: np.ndarray, lane: int, theta: np.ndarray, exact: bool) -> None:
    cloud, weights, _, values, order, _, spare = side
    bits, value_bits, mask = keys.view(np.int64), values.view(np.int64), index_mask(len(weights))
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
def _match_equal(x: tuple, y: tuple, p: float) -> float:
    a, slope_a, b, slope_b = x[3], x[5], y[3], y[5]
    total, share = 0.0, 1 / len(a)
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
def _ends(side: tuple, total: float) -> np.ndarray:
    """Where each sorted point's mass ends, out of ``total``. Whole numbers stay exact, and so do their ties."""
    _, weights, _, _, order, _, ends = side
    mass = 0.0
    for i in range(len(order)):
        mass += weights[order[i]]
        ends[i] = mass
    factor = total / mass
    for i in range(len(order)):
        ends[i] *= factor
    return ends


@compiled
def _match_quantiles(x: tuple, y: tuple, p: float) -> float:
    a, slope_a, b, slope_b = x[3], x[5], y[3], y[5]
    whole = float(len(a)) * len(b)
    ends_a, ends_b = _ends(x, whole), _ends(y, whole)
    slope_a[:] = 0
    slope_b[:] = 0
    i = j = np.uintp(0)
    total, done, share = 0.0, 0.0, 1 / whole
    while i < len(a) and j < len(b):
        u, v = ends_a[i], ends_b[j]
        end, gap = min(u, v), a[i] - b[j]
        slope = _slope(gap, p) * (end - done) * share
        total += slope * gap
        slope_a[i] += slope
        slope_b[j] -= slope
        done = end
        i += np.uintp(u <= v)
        j += np.uintp(v <= u)
    return total


@compiled
def _scatter(side: tuple, theta: np.ndarray, factor: float) -> None:
    _, _, gradient, _, order, slopes, spare = side
    if gradient.size == 0:
        return
    if len(order) < len(spare):
        spare[:] = 0
    for i in range(len(order)):
        spare[order[i]] = slopes[i]
    for k in range(len(theta)):
        row, scale = gradient[k], theta[k] * factor
        for i in range(len(row)):
            row[i] += spare[i] * scale


@compiled
def _uniform_count(weights: np.ndarray) -> int:
    """How many points count, if all of them have one weight; otherwise 0."""
    first, count, same = weights[_first_kept(weights, np.intp(0))], 0, 0
    for i in range(len(weights)):
        count += weights[i] > 0
        same += weights[i] == first
    return count if count == same else 0


@compiled
def pairs_off(wx: np.ndarray, wy: np.ndarray) -> bool:
    """Whether the plan simply pairs the sorted points."""
    return _uniform_count(wx) == _uniform_count(wy) > 0


@compiled
def _extent(weights: np.ndarray) -> tuple:
    """How many points must be sorted, which leaves out padding at the end, and which of those to ignore."""
    n = len(weights)
    while not weights[n - 1] > 0:
        n -= 1
    ignored, count = np.empty(n, np.intp), 0
    for i in range(n):
        if not weights[i] > 0:
            ignored[count] = i
            count += 1
    return n, ignored[:count]


@compiled
def finish(
    x: tuple, y: tuple, kx: np.ndarray, ky: np.ndarray, lane: int, theta: np.ndarray, factor: float, how: tuple
) -> float:
    """The cost of one direction from its sorted keys. Adds ``factor`` times its gradient to each side's."""
    p, exact, equal = how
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


@compiled
def run_short(batch: tuple, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """Fill in the costs and gradients of a range of clouds and of directions, eight directions to a sort."""
    xs, ys, finite, wx, wy, directions, factors, costs, p, exact = batch
    kx, ky = empty_keys(xs.shape[2], np.float64), empty_keys(ys.shape[2], np.float64)
    mask_x, mask_y, lanes = index_mask(xs.shape[2]), index_mask(ys.shape[2]), np.zeros((xs.shape[1], LANES))
    for b in range(clouds[0], clouds[1]):
        if not finite[b]:
            continue
        u, v, thetas = wx[b % len(wx)], wy[b % len(wy)], directions[b % len(directions)]
        x, y = new_side(xs[b], u, gx[b]), new_side(ys[b], v, gy[b])
        (n, ignored_x), (m, ignored_y), how = _extent(u), _extent(v), (p, exact, pairs_off(u, v))
        for first in range(slices[0], slices[1], LANES):
            used = min(LANES, slices[1] - first)
            fill_lanes(lanes, thetas, first, used)
            _sort_block(xs[b], ignored_x, n, lanes, kx, mask_x)
            _sort_block(ys[b], ignored_y, m, lanes, ky, mask_y)
            for at in range(first, first + used):
                costs[b, at] = finish(x, y, kx, ky, at - first, thetas[at], factors[b % len(factors), at], how)


def run_long(batch: tuple, gx: np.ndarray, gy: np.ndarray, clouds: tuple, slices: tuple) -> None:
    """As :func:`run_short`, with NumPy's sort, one direction at a time: O(n log n) time, an eighth of the keys."""
    xs, ys, finite, wx, wy, directions, factors, costs, p, exact = batch
    kx, ky = np.empty(xs.shape[2]), np.empty(ys.shape[2])
    for b in range(*clouds):
        if not finite[b]:
            continue
        u, v, thetas = wx[b % len(wx)], wy[b % len(wy)], directions[b % len(directions)]
        how = (p, exact, pairs_off(u, v))
        x, y = new_side(xs[b], u, gx[b]), new_side(ys[b], v, gy[b])
        for at in range(*slices):
            for side, keys in ((x, kx), (y, ky)):
                pack(side[0], side[1], thetas[at], keys)
                keys.sort()
            costs[b, at] = finish(x, y, kx[:, None], ky[:, None], 0, thetas[at], factors[b % len(factors), at], how)
