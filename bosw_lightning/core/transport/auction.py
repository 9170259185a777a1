"""The best one-to-one matching between two clouds of one size, by an auction. The kernel does the bidding."""

import math
from functools import partial

import numpy as np

from bosw_lightning.core.kernels.auction import ALLOWED, MADE, Outcome, needs_new_unit, run_auction
from bosw_lightning.core.kernels.scans import distances_of_pairs
from bosw_lightning.core.kernels.vectors import WIDTH
from bosw_lightning.core.machine import interruptibly
from bosw_lightning.core.progress import solving_progress

from .solution import EXACT, Solution, is_certified, power_mean, tolerance_of_cost

_BIDS_PER_POINT = 2000  # ten times what an exact matching usually takes. Past that, the simplex does better.
_MOST_ATTEMPTS = 100
_QUICK_PRODUCTS = 1 << 26  # up to so many points times coordinates of the other cloud, no one waits for Ctrl-C
_RESTART_STEP = 0.1  # of the costs' new unit
_SHORTEST_IN_FLOAT32 = 1e-4  # as a unit of length, for clouds that measure about 1
_SHORTEST = 1e-150  # whose square is still a float64
_NEGLIGIBLE_BLUR = 0.01  # as a share of the tolerance


class Auction:
    """Between float64 clouds that are in k-d order and measure about 1.

    It starts in float32, and goes on in float64 if rounding keeps the bound away. Where the costs turn out far smaller
    than its prices, as with outliers or a high p, it starts again in the unit of the longest matched distance.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, p: float, tolerance: float) -> None:
        self.x = x
        self.y = y
        self.p = p
        self.tolerance = tolerance
        self.unit = 1.0
        self.step = 0.0  # which tells the kernel to start on coarser clouds
        self.prices: np.ndarray = np.zeros(len(x) + WIDTH, np.float32)
        self.budget = np.array([_BIDS_PER_POINT * len(x), 0])

    @property
    def _is_wide(self) -> bool:
        return self.prices.dtype == np.float64

    def _run(self, cutoff: float) -> tuple[np.ndarray, Outcome, float]:
        centre = np.zeros(self.y.shape[1]) if self._is_wide else self.y[len(self.y) // 2]
        of_cost = tolerance_of_cost(max(self.tolerance, EXACT), self.p)
        goal = of_cost, cutoff / self.unit if self.p == 1 else math.inf
        cost = self.p, self.unit**-2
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

    def solve(self, cutoff: float = math.inf) -> Solution | None:
        """None if it cannot certify a matching. Once its bound is past ``cutoff``, it gives up with only that bound."""
        rows = np.arange(len(self.x))
        shares = np.full(len(rows), 1 / len(rows))
        for _ in range(_MOST_ATTEMPTS):
            partners, outcome, blur = self._run(cutoff)
            if self.budget[MADE] >= self.budget[ALLOWED]:
                return None
            lower = max(self.unit * max(outcome.lower, 0.0) ** (1 / self.p) - blur, 0.0)
            if lower > cutoff:
                return Solution(rows[:0], rows[:0], shares[:0], math.inf, lower, self.prices, self.unit)

            columns = partners.astype(np.int64)
            lengths = distances_of_pairs(self.x, self.y, rows, columns)
            distance = power_mean(lengths, shares, self.p)
            solution = Solution(rows, columns, shares, distance, min(lower, distance), self.prices[:-WIDTH], self.unit)
            if distance <= (1 + max(self.tolerance, EXACT)) * lower:
                return solution

            longest = max(lengths.max(), _SHORTEST)
            if needs_new_unit(outcome.upper, outcome.span, len(rows)) and longest != self.unit:
                self._start_again(longest, blur / distance)
            elif not self._is_wide:
                self.prices = self.prices.astype(np.float64)
                self.step = outcome.step
            else:
                break
        return solution if is_certified(distance, lower, self.tolerance) else None
