"""The best one-to-one matching between two clouds of one size, by an auction. The kernel does the bidding."""

import math
import sys
from functools import partial

import numpy as np

from bosw_lightning.core.kernels.auction import ALLOWED, MADE, Outcome, needs_new_unit, run_auction
from bosw_lightning.core.kernels.lengths import arc_lengths
from bosw_lightning.core.kernels.powers import Power
from bosw_lightning.core.kernels.vectors import WIDTH
from bosw_lightning.core.machine import interruptibly
from bosw_lightning.core.progress import solving_progress

from .certificate import Certificate
from .point_costs import Cloud, PointCosts
from .solution import EXACT, Arcs, Potentials, Solution, power_mean, tolerance_of_cost

_BIDS_PER_POINT = 2000  # ten times what an exact matching usually takes. Past that, the simplex does better.
_MOST_ATTEMPTS = 100
_QUICK_PRODUCTS = 1 << 26  # up to so many points times coordinates of the other cloud, no one waits for Ctrl-C
_RESTART_STEP = 0.1  # of the costs' new unit
_SHORTEST_IN_FLOAT32 = 1e-4  # as a unit of length, for clouds that measure about 1
_SHORTEST = 1e-100  # whose square is still a float64, at any size of the clouds
_NEGLIGIBLE_BLUR = 0.01  # as a share of the tolerance


def power_of_two_above(size: float) -> float:
    """A unit by which dividing rounds nothing."""
    return math.ldexp(1.0, min(math.frexp(size)[1], sys.float_info.max_exp - 1))


class Auction:
    """Between float64 clouds in k-d order. A column's *price* is minus its potential.

    It starts in float32, and goes on in float64 if rounding keeps the bound away. Where the costs turn out far smaller
    than its prices, as with outliers or a high p, it starts again in the unit of the longest matched distance.
    """

    def __init__(self, x: Cloud, y: Cloud, p: float, tolerance: float) -> None:
        self.clouds = x, y
        self.size = power_of_two_above(max(np.abs(cloud.points - y.points[0]).max() for cloud in (x, y)))
        self.x = x.points / self.size
        self.y = y.points / self.size
        self.p = p
        self.tolerance = tolerance
        self.unit = 1.0
        self.step = 0.0  # which tells the kernel to start on coarser clouds
        self.prices: np.ndarray = np.zeros(len(self.x) + WIDTH, np.float32)
        self.budget = np.array([_BIDS_PER_POINT * len(self.x), 0])

    @property
    def _is_wide(self) -> bool:
        return self.prices.dtype == np.float64

    def _run(self, cutoff: float) -> tuple[np.ndarray, Outcome, float]:
        centre = np.zeros(self.y.shape[1]) if self._is_wide else self.y[len(self.y) // 2]
        of_cost = tolerance_of_cost(max(self.tolerance, EXACT), self.p)
        goal = of_cost, cutoff / self.unit if self.p == 1 else math.inf
        cost = Power.of(self.p, self.unit, self.prices.dtype)
        run = partial(run_auction, self.x, self.y, centre, cost, self.prices, self.step, goal, self.budget)
        if len(self.x) * self.y.size <= _QUICK_PRODUCTS:
            return run()
        with solving_progress(shown=True) as tick:
            return interruptibly(run, partial(self.budget.put, ALLOWED, 0), tick)

    def _start_again(self, longest: float, blur_share: float) -> None:
        is_sharp = blur_share < _NEGLIGIBLE_BLUR * self.tolerance and longest > _SHORTEST_IN_FLOAT32
        self.prices = np.zeros(len(self.prices), np.float32 if is_sharp and not self._is_wide else np.float64)
        self.unit = longest
        self.step = _RESTART_STEP

    def _checked(self, matching: Arcs, distance: float) -> Solution:
        ones = np.ones(len(self.x))
        certificate = Certificate(PointCosts(*self.clouds, self.p, self.unit * self.size, math.inf), ones, ones)
        cost = min(distance / self.unit, 1e30 ** (1 / self.p)) ** self.p
        certificate.scan(-self.prices[:-WIDTH].astype(np.float64), slack=0.01 * max(self.tolerance, EXACT) * cost)
        return certificate.check(matching)

    def solve(self, cutoff: float = math.inf) -> Solution | None:
        """None if it gives up. Once its own bound is past ``cutoff``, it ends with only that bound, and no arcs."""
        rows = np.arange(len(self.x))
        shares = np.full(len(rows), 1 / len(rows))
        for _ in range(_MOST_ATTEMPTS):
            partners, outcome, blur = self._run(cutoff / self.size)
            if self.budget[MADE] >= self.budget[ALLOWED]:
                return None
            lower = max(self.unit * max(outcome.lower, 0.0) ** (1 / self.p) - blur, 0.0)
            if lower * self.size > cutoff:
                nothing = Arcs(rows[:0], rows[:0], shares[:0])
                return Solution(nothing, math.inf, lower * self.size, math.inf, Potentials(shares[:0], shares[:0], 1.0))
            if not len(partners):  # the kernel's bound was past the cutoff, but by less than its rounding
                cutoff = math.inf
                continue
            matching = Arcs(rows, partners.astype(np.int64), shares)
            lengths = arc_lengths(self.x, self.y, rows, matching.columns)
            distance = power_mean(lengths, shares, self.p)
            if distance <= (1 + max(self.tolerance, EXACT)) * lower:
                break
            longest = max(lengths.max(), _SHORTEST)
            if needs_new_unit(outcome.upper, outcome.span, len(rows)) and longest != self.unit:
                self._start_again(longest, blur / distance)
            elif not self._is_wide:
                self.prices = self.prices.astype(np.float64)
                self.step = outcome.step
            else:
                break
        return self._checked(matching, distance)
