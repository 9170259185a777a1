"""Bertsekas' auction for the best one-to-one matching, from coarse clouds to fine ones. docs/method.md explains it.

Both clouds come in the order of ``tree_order``. Any prices give a lower bound on the best mean cost:
``mean_i min_j (cost_ij + price_j) - mean_j price_j``.
"""

from typing import NamedTuple

import numpy as np

from .blocks import blocked, squares_to
from .jit import compiled, entry
from .market import UNSCANNED, Market, best_two, fit_planes, new_market, scan
from .powers import Power, cost_of
from .vectors import WIDTH, filled, store

_RUN = 4  # points that one coarser point stands for
_COARSEST = 64
_COARSE_TOLERANCE = 0.04
_FIRST_STEP = 0.02  # of a level, as a share of the coarser level's mean cost
_SHRINK = 7  # of the step, from one round to the next
_STALE = 0.8  # a bidder scans again once its best candidate is so many steps above its threshold
_FITS = 8  # how often the blocks' planes are fitted while each bidder scans once
_MOST_STEPS = 4  # that one bid adds to a price; an outlier's would be so large that the others drown in its rounding
_MOST_ROUNDS = 500
_BIDS_PER_POINT = 48  # past this a round is a price war, and its step grows


ALLOWED, MADE = range(2)  # the counts of bids in a ``budget``. Another thread may lower the first, to stop the auction.


class Outcome(NamedTuple):
    """Mean costs of the matching and of the bound, the last step of the prices, and how far the prices spread."""

    upper: float
    typical: float
    lower: float
    step: float
    span: float


@compiled
def _bid(market: Market, partners: np.ndarray, step: float, patience: int, budget: np.ndarray) -> float:
    """One round: all bid until each has a partner. Returns the step, which grows after each ``patience`` bids."""
    n = len(partners)
    prices = market.prices
    thresholds = market.thresholds
    owners = np.full(n, -1, np.int32)
    scans = wanted = 0
    bids = budget[MADE]
    next_rise = bids + patience
    for first in range(n):
        bidder = first
        while bidder >= 0 and bids < budget[ALLOWED]:
            best = second = np.inf
            if thresholds[bidder] != UNSCANNED:
                wanted, best, second = best_two(market, bidder)
            if best > thresholds[bidder] + _STALE * step:
                if scans % (n // _FITS + 1) == 0:
                    fit_planes(market)
                scans += 1
                scan(market, bidder, wanted // WIDTH, 2 * step)
                wanted, best, second = best_two(market, bidder)
            prices[wanted] += min(min(second, thresholds[bidder]) - best, _MOST_STEPS * step) + step
            partners[bidder] = wanted
            outbid = owners[wanted]
            owners[wanted] = bidder
            bidder = outbid
            bids += 1
            if bids > next_rise:
                step *= _SHRINK
                next_rise += patience
    budget[MADE] = bids
    return step


@compiled
def _mean_costs(market: Market, partners: np.ndarray) -> tuple:
    """The mean cost of a matching, and that mean with each cost as its own weight, which follows the largest."""
    p = market.cost.p
    plain = weighted = 0.0
    for bidder in range(len(partners)):
        block = partners[bidder] // WIDTH
        lane = partners[bidder] % WIDTH
        square = 0.0
        for k in range(market.x.shape[1]):
            square += (np.float64(market.x[bidder, k]) - market.y[block, k, lane]) ** 2
        square *= market.cost.scale
        cost = square if p == 2 else np.sqrt(square) if p == 1 else min(square ** (p / 2), 1e150)
        plain = plain + cost
        weighted = weighted + cost * cost
    return plain / len(partners), weighted / max(plain, 1e-300)


@compiled
def _lower_bound(market: Market, values: np.ndarray) -> tuple:
    """The bound before rounding is allowed for, and the largest price. ``values`` gets each bidder's least value."""
    lower = 0.0
    span = 0.0
    for bidder in range(len(values)):
        values[bidder] = min(best_two(market, bidder)[1], market.thresholds[bidder])
        lower += np.float64(values[bidder]) - market.prices[bidder]
        span = max(span, abs(market.prices[bidder]))
    return lower / len(values), span


@entry
def needs_new_unit(upper: float, span: float, n: int) -> bool:
    """Whether the costs are near the ends of their range, or far below the prices, which at best span n costs."""
    return not 1e-13 < upper < 1e13 or span > 256 * n * upper


@compiled
def _settle(
    market: Market, partners: np.ndarray, values: np.ndarray, step: float, goal: tuple, budget: np.ndarray
) -> Outcome:
    """Rounds with ever smaller steps, until the bound is near the cost or past the cutoff, or rounding interferes."""
    tolerance, cutoff = goal
    precision = np.finfo(market.x.dtype).eps
    least_cost = 0.0 if market.cost.p in (1, 2) else market.cost.least_square ** (market.cost.p / 2)
    patience = _BIDS_PER_POINT * len(partners)
    for number in range(_MOST_ROUNDS):
        asked = step
        step = _bid(market, partners, asked, patience, budget)
        if budget[MADE] >= budget[ALLOWED]:
            return Outcome(np.inf, np.inf, 0.0, step, 0.0)
        if step > asked and number > 0:  # or the step might go up and down for ever
            patience *= 2
        upper, typical = _mean_costs(market, partners)
        lower, span = _lower_bound(market, values)
        rounding = (market.x.shape[1] + 8) * precision * (span + market.cost.p * upper) + least_cost
        lower -= rounding
        gap = upper - lower
        allowed = upper * tolerance / (1 + tolerance)
        if gap <= allowed or lower > cutoff or step < 2 * rounding or needs_new_unit(upper, span, len(values)):
            break
        step = min(step * max(1 / _SHRINK, min(0.8 * allowed / gap, 0.7)), upper * len(values) / 4)
    return Outcome(upper, typical, lower, step, span)


@compiled
def _level(points: np.ndarray, run: int, centre: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The means of runs of points, less ``centre``, in the type of ``like``."""
    n, dim = points.shape
    means = np.empty(((n + run - 1) // run, dim), like.dtype)
    for mean in range(len(means)):
        first = mean * run
        last = min(mean * run + run, n)
        for k in range(dim):
            offset = 0.0
            for point in range(first, last):
                offset += points[np.uintp(point), k] - centre[k]
            means[mean, k] = offset / (last - first)
    return means


@compiled
def _lift(market: Market, values: np.ndarray, points: np.ndarray, prices: np.ndarray) -> float:
    """The least price at each point that tempts no coarse bidder away from its value. Returns their mean."""
    blocks = blocked(points)
    for block in range(len(blocks)):
        highest = filled(prices, -np.inf)
        for bidder in range(len(market.x)):
            costs = cost_of(squares_to(market.x, bidder, blocks, block), market.cost)
            highest = max(highest, filled(prices, values[bidder]) - costs)
        store(prices, block, highest)
    mean = 0.0
    for point in range(len(points)):
        mean += prices[point] / len(points)
    return mean


@compiled
def _lifted_bound(market: Market, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """A bound for the whole clouds from coarse ones, for p = 1.

    Lifted prices change by at most the distance, so a point of x has at least the value of the price at its own place.
    """
    prices = np.empty(len(x) + WIDTH, x.dtype)
    at_x = _lift(market, values, x, prices)
    at_y = _lift(market, values, y, prices)
    return at_x - at_y - 1e-5 * (abs(at_x) + abs(at_y) + np.sqrt(market.cost.scale))


@compiled
def _rounding_of(points: np.ndarray, centre: np.ndarray, rounded: np.ndarray) -> float:
    """The farthest that rounding has moved any point. No W_p changes by more."""
    largest = 0.0
    for point in range(len(points)):
        square = 0.0
        for k in range(len(centre)):
            square += (points[point, k] - centre[k] - rounded[point, k]) ** 2
        largest = max(largest, square)
    return np.sqrt(largest)


@entry
def run_auction(
    x: np.ndarray,
    y: np.ndarray,
    centre: np.ndarray,
    cost: Power,
    prices: np.ndarray,
    step: float,
    goal: tuple,
    budget: np.ndarray,
) -> tuple:
    """Each point's partner, the :class:`Outcome`, and the distance by which the type of ``prices`` blurs the clouds.

    ``goal`` is the relative tolerance and the cutoff of the mean cost.
    With a ``step`` of 0 it starts on coarse clouds, and otherwise from ``prices``, where it leaves its own.
    There are no partners if it passed the cutoff, or spent its budget.
    """
    n = len(x)
    run = np.int64(1)
    whole_x = _level(x, run, centre, prices)
    whole_y = _level(y, run, centre, prices)
    blur = _rounding_of(x, centre, whole_x) + _rounding_of(y, centre, whole_y)
    while step == 0 and n > _COARSEST * run:
        run *= _RUN
    partners = np.empty(n, np.int32)
    values = np.empty(n, prices.dtype)
    bidders = _level(x, run, centre, prices)
    offers = _level(y, run, centre, prices)
    while True:
        count = len(bidders)
        prices[count:] = np.inf
        market = new_market(bidders, offers, prices, cost)
        if step == 0:
            for point in range(count):
                partners[point] = point
            step = _mean_costs(market, partners[:count])[1] / _SHRINK + 1e-30
        level_goal = goal if run == 1 else (_COARSE_TOLERANCE, np.inf)
        outcome = _settle(market, partners[:count], values[:count], step, level_goal, budget)
        if budget[MADE] >= budget[ALLOWED]:
            return partners[:0], outcome, blur
        if run == 1:
            return partners, outcome, blur
        if cost.p == 1 and outcome.upper > goal[1]:
            lower = _lifted_bound(market, values, whole_x, whole_y)
            if lower > goal[1]:
                return partners[:0], Outcome(np.inf, np.inf, lower, 0.0, 0.0), blur
        run //= _RUN
        bidders = _level(x, run, centre, prices)
        offers = _level(y, run, centre, prices)
        mean = _lift(market, values, offers, prices)
        for point in range(len(offers)):
            prices[point] -= mean
        step = max(_FIRST_STEP * outcome.typical, outcome.step, 1e-30)
