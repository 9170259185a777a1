"""What an auction's bidders see: the points of y with their prices, and the search for the cheapest.

A point of y is worth its cost plus its price to a bidder. A *scan* gives the bidder the best point in each lane of y's
blocks, as its *candidates*, and a *threshold* that all other points are worth at least. Prices only rise, so the
threshold stays true, and most bids need only the candidates.

A scan passes over most blocks. A block's prices lie above a plane, and the cost is convex, so it lies above its tangent
at the block's centre. The least sum of those two planes over the block's box is a bound for all of its points.
"""

from typing import Any, NamedTuple

import numpy as np

from .blocks import blocked, boxes_of, squares_to
from .jit import compiled, inlined
from .powers import Power, cost_of
from .vectors import (
    WIDTH,
    bits_of,
    by_lane,
    filled,
    least,
    load,
    lowest_bit,
    magnitude,
    store,
    total,
    where,
)

UNSCANNED = -np.inf  # the threshold of a bidder without candidates


class Market(NamedTuple):
    """Blocks are grouped as points are, so that one vector holds the bounds of ``WIDTH`` of them."""

    cost: Power
    x: np.ndarray  # (n, d)
    y: np.ndarray  # (blocks, d, WIDTH)
    prices: np.ndarray  # (blocks * WIDTH,); infinite where a block is only filled up
    centres: np.ndarray  # (groups, d, WIDTH), of the blocks' boxes
    reaches: np.ndarray  # from a centre to the box's sides
    slopes: np.ndarray  # of the plane under a block's prices
    floors: np.ndarray  # (groups * WIDTH,): that plane's height at the centre
    candidates: np.ndarray  # (n, WIDTH): a block for each lane
    costs: np.ndarray  # (n, WIDTH): of the candidates
    thresholds: np.ndarray  # (n,)


@compiled
def new_market(x: np.ndarray, y: np.ndarray, prices: np.ndarray, cost: Power) -> Market:
    n = len(x)
    blocks = blocked(y)
    lows, highs = boxes_of(blocks)
    for block in range(len(blocks)):
        for k in range(x.shape[1]):
            low = lows[block, k]
            high = highs[block, k]
            lows[block, k] = (low + high) / 2
            highs[block, k] = max(high - lows[block, k], lows[block, k] - low)
    centres = blocked(lows)
    reaches = blocked(highs)
    floors = np.empty(len(centres) * WIDTH, x.dtype)
    thresholds = np.empty(n, x.dtype)
    floors[:] = np.inf
    thresholds[:] = UNSCANNED
    slopes = blocked(lows)
    candidates = np.empty((n, WIDTH), np.uint32)
    costs = np.empty((n, WIDTH), x.dtype)
    return Market(cost, x, blocks, prices, centres, reaches, slopes, floors, candidates, costs, thresholds)


@compiled
def fit_planes(market: Market) -> None:
    """Lay a plane under each block's prices, by least squares along one axis after another."""
    dim = market.x.shape[1]
    for block in range(len(market.y)):
        group = block // WIDTH
        lane = block % WIDTH
        rest = load(market.prices, block)
        for k in range(dim):
            offsets = load(market.y, dim * block + k) - market.centres[group, k, lane]
            centred = offsets - total(offsets) / WIDTH
            slope = total(centred * (rest - least(rest))) / total(centred * centred)
            if not abs(slope) < np.inf:  # the block is flat along this axis, or is not full
                slope = 0.0
            market.slopes[group, k, lane] = slope
            rest = rest - offsets * market.slopes[group, k, lane]
        market.floors[block] = least(rest)


@inlined
def _bounds(market: Market, bidder: int, group: int) -> Any:
    """For each block of a group, a value that none of its points is below."""
    x = market.x
    dim = market.x.shape[1]
    squares = squares_to(x, bidder, market.centres, group)
    costs = cost_of(squares, market.cost)
    steepness = filled(x, 2 * market.cost.scale) if market.cost.p == 2 else costs * market.cost.p / (squares + 1e-30)
    bounds = costs + load(market.floors, group)
    for k in range(dim):
        row = dim * group + k
        slopes = steepness * (load(market.centres, row) - x[np.uintp(bidder), k]) + load(market.slopes, row)
        bounds = bounds - magnitude(slopes) * load(market.reaches, row)
    return bounds


@inlined
def scan(market: Market, bidder: int, start: int, margin: float) -> None:
    """Find a bidder's candidates. ``start`` is a block that should be good; its mean value sets how far to look."""
    x = market.x
    y = market.y
    prices = market.prices
    best = cost_of(squares_to(x, bidder, y, start), market.cost) + load(prices, start)
    second = filled(x, np.inf)
    winners = filled(market.candidates, start)
    limit = max(total(best) / WIDTH, least(best)) + margin
    for group in range(len(market.centres)):
        wanted = ~bits_of(filled(x, limit) < _bounds(market, bidder, group))
        wanted &= (1 << min(WIDTH, len(y) - group * WIDTH)) - 1
        if group == start // WIDTH:
            wanted &= ~(1 << start % WIDTH)
        while wanted:
            block = group * WIDTH + lowest_bit(wanted)
            wanted &= wanted - 1
            values = cost_of(squares_to(x, bidder, y, block), market.cost) + load(prices, block)
            second = min(second, max(best, values))
            winners = where(values < best, block, winners)
            best = min(best, values)
    store(market.candidates, bidder, winners)
    store(market.costs, bidder, best - min(by_lane(prices, market.candidates, bidder), np.finfo(x.dtype).max))
    market.thresholds[bidder] = min(limit, least(second))


@inlined
def best_two(market: Market, bidder: int) -> tuple:
    """The best candidate, its value, and the next best value among the candidates."""
    values = load(market.costs, bidder) + by_lane(market.prices, market.candidates, bidder)
    best = least(values)
    is_worse = filled(market.x, best) < values
    ties = ~bits_of(is_worse) & ((1 << WIDTH) - 1)
    lane = lowest_bit(ties)
    second = best if ties & (ties - 1) else least(where(is_worse, values, filled(market.x, np.inf)))
    return np.int64(market.candidates[np.uintp(bidder), np.uintp(lane)]) * WIDTH + lane, best, second
