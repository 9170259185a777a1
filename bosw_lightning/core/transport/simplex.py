"""Transport for any masses and costs: the network simplex on a short list of pairs, which scans of all pairs extend.

Any prices give a lower bound on the cost: ``a · min_j (cost_ij + price_j) - b · price``. docs/method.md has the method.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.kernels.market import LEAST_COST
from bosw_lightning.core.kernels.simplex import (
    COST,
    FLOW,
    POTENTIAL,
    distinct_pairs,
    fill_greedily,
    first_tree,
    improve,
    mixed_in,
    roughly_best_first,
    settle,
)
from bosw_lightning.core.machine import stop_if_abandoned
from bosw_lightning.core.progress import solving_progress

from .costs import Costs, all_pairs
from .line import staircase
from .solution import Solution, is_certified, is_more_than_rounding, power_mean, tolerance_of_cost

_ALL_PAIRS = 5000  # up to so many, the list holds them all, and no coarser problem is solved
_COARSEST = math.isqrt(_ALL_PAIRS)  # a side of at most so many nodes is not made coarser
_COARSE_TOLERANCE = 0.005
_FIRST_PAIRS = 8  # for each row and each column
_ADDED_PAIRS = 4  # for each row, by a scan
_GREEDY_ROUNDS = 3
_BLOCK = 24  # pairs of the list, of which the best enters the tree
_NODES_PER_PAIR = 400  # a larger tree's pivots cost more, so they are worth a longer search
_NODE_VISITS = 1 << 31  # pivots times nodes in one call of the kernel: well under a second
_MOST_STALLS = 100  # rounds in a row that lower the cost by nothing
_LEAST_MARGIN = 64  # as a multiple of the potentials' rounding
_HEADROOM = 1e3  # the cap on costs, as a multiple of the largest that a plan needs
_MOST_ATTEMPTS = 200
_SURPRISES = 3  # a pair is measured if it would be in the plan, were the plan's costs so many surprises higher
_SMALL_STEP = 1.1
_MASS_ROUNDING = 1e-13
_LIMIT_TOLERANCE = 0.01
_SHOWN_NODES = 20_000


class Simplex:
    """A plan for masses ``a`` and ``b``, which are positive and have one sum."""

    def __init__(self, costs: Costs, a: np.ndarray, b: np.ndarray) -> None:
        self.costs = costs
        self.a = a
        self.b = b
        self.masses = np.concatenate([a, b])
        self.total = a.sum()
        self.root = len(a) + int(b.argmax())

        prices = _first_prices(costs, a, b)
        rows, columns, pair_costs = _first_list(costs, prices, len(a))
        flows = _first_flows(costs, rows, columns, a, b, prices)
        self.links, self.values = first_tree(*flows, self.masses, len(a), self.root)
        self.ends = np.empty((0, 2), np.uint32)
        self.pair_costs = np.empty(0)
        self._extend(rows, columns, pair_costs)
        self._settle()
        self._price_tree()

    @property
    def prices(self) -> np.ndarray:
        return self.values[POTENTIAL, len(self.a) :]

    def _settle(self) -> None:
        self.rows, self.columns, self.flows = settle(self.links, self.values, self.masses, len(self.a), self.root)

    def _price_tree(self) -> None:
        self.values[COST] = self.costs.of_pairs(self.rows, self.columns)
        self._settle()

    def _extend(self, rows: np.ndarray, columns: np.ndarray, pair_costs: np.ndarray) -> None:
        self.ends, self.pair_costs = mixed_in(self.ends, self.pair_costs, rows, columns + len(self.a), pair_costs)

    def _price_all(self) -> None:
        rows, column_nodes = self.ends.T.astype(np.int64, order="C")
        self.pair_costs = self.costs.of_pairs(rows, column_nodes - len(self.a))
        self._price_tree()

    def set_reach(self, reach: float) -> None:
        self.costs = self.costs.with_reach(reach)
        self._price_all()

    def sharpen(self, rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray) -> bool:
        """If these pieces cost more than was known, measure all pairs that could take their place."""
        reach = self.costs.reach
        known = self.costs.of_pairs(rows, columns)
        surprise = ((np.minimum(lengths, reach) / reach) ** self.costs.p - known).max()
        limits = self.values[POTENTIAL, : len(self.a)] + _SURPRISES * surprise
        if surprise <= 0 or not self.costs.sharpen(limits, self.prices):
            return False
        self._price_all()
        return True

    def _mean_cost(self) -> float:
        return float(self.flows @ self.values[COST]) / self.total

    def _pivot(self, margin: float, tick: Callable[[], object]) -> None:
        """Until no listed pair gains the margin, or until rounding alone keeps it going."""
        most = min(_NODE_VISITS // len(self.masses), 20 * len(self.masses))
        block = max(_BLOCK, len(self.masses) // _NODES_PER_PAIR)
        before = math.inf
        while True:
            stop_if_abandoned()
            pivots = improve(self.links, self.values, self.ends, self.pair_costs, margin, block, most)
            self._settle()
            tick()
            if pivots < most:
                return
            cost = float(self.values[FLOW] @ self.values[COST])
            if cost >= before:
                return
            before = cost

    def _rounding(self) -> float:
        """Of a mean of potentials. Scans also take any smaller cost for ``LEAST_COST``."""
        return sys.float_info.epsilon * float(self.masses @ np.abs(self.values[POTENTIAL])) / self.total + LEAST_COST

    def solve(self, tolerance: float, tick: Callable[[], object] = lambda: None) -> float:
        """Pivot and scan until the cost is within a share ``tolerance`` of its bound, or rounding prevents that.

        Returns the bound. A pair is only worth a pivot if it gains a margin, which starts at that share of the cost.
        """
        share = min(tolerance, _COARSE_TOLERANCE)
        cost = self._mean_cost()
        stalls = 0
        while True:
            margin = max(share * cost, _LEAST_MARGIN * self._rounding())
            self._pivot(margin, tick)
            before = cost
            cost = self._mean_cost()
            rounding = self._rounding()
            found = self.costs.scan(self.prices, _ADDED_PAIRS)
            lower = max(float(self.a @ found.values[:, 0] - self.b @ self.prices) / self.total - 2 * rounding, 0.0)
            stalls = 0 if cost < before else stalls + 1
            if cost <= (1 + tolerance) * lower + 2 * _LEAST_MARGIN * rounding or stalls > _MOST_STALLS:
                return lower

            rows, ranks = np.nonzero(found.values < self.values[POTENTIAL, : len(self.a), None] - margin)
            columns = found.columns[rows, ranks]
            self._extend(rows, columns, self.costs.of_pairs(rows, columns))
            if stalls:
                share /= 2

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the shares of the mass."""
        is_real = is_more_than_rounding(self.flows, self.a[self.rows], self.b[self.columns], self.total)
        return self.rows[is_real], self.columns[is_real], self.flows[is_real] / self.total


def _first_prices(costs: Costs, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least prices at which no column tempts a row of a coarser problem away from its place in that one's plan."""
    if len(a) * len(b) <= _ALL_PAIRS:
        return -costs.transposed().scan(np.zeros(len(a)), 1).values[:, 0]
    guessed = costs.guessed_prices(a)
    if guessed is not None:
        return guessed
    coarse_rows, coarse_a = costs.with_coarser_rows(a) if len(a) > _COARSEST else (costs, a)
    by_column = coarse_rows.transposed()
    coarse, coarse_b = by_column.with_coarser_rows(b) if len(b) > _COARSEST else (by_column, b)
    simplex = Simplex(coarse.transposed(), coarse_a, coarse_b)
    one_nodes_share = 1 / (len(a) + len(b))  # a large tree mends the faults of a coarser plan only slowly
    simplex.solve(min(_COARSE_TOLERANCE, one_nodes_share))
    row_values = simplex.values[POTENTIAL, : len(coarse_a)]
    return -by_column.scan(-row_values, 1).values[:, 0]


def _first_list(costs: Costs, prices: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and costs of each node's most promising pairs, the best first."""
    is_small = n * len(prices) <= _ALL_PAIRS
    of_rows = costs.scan(prices, 1 if is_small else _FIRST_PAIRS)
    row_values = of_rows.values[:, 0]
    if is_small:
        rows, columns = all_pairs(n, len(prices))
    else:
        of_columns = costs.transposed().scan(-row_values, _FIRST_PAIRS)
        rows, columns = distinct_pairs(of_rows.columns, of_columns.columns, *costs.standing_pairs())
    pair_costs = costs.of_pairs(rows, columns)
    order = roughly_best_first(rows, columns, pair_costs, row_values, prices)
    return rows[order], columns[order], pair_costs[order]


def _first_flows(
    costs: Costs, rows: np.ndarray, columns: np.ndarray, a: np.ndarray, b: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Rows, columns and flows of a plan. What the list cannot carry goes by the best pairs among the nodes left."""
    supply = a.copy()
    demand = b.copy()
    parts = [(rows, columns, fill_greedily(rows, columns, supply, demand))]
    for attempt in range(_GREEDY_ROUNDS + 1):
        (open_rows,) = supply.nonzero()
        (open_columns,) = demand.nonzero()
        if not len(open_rows) or not len(open_columns):
            break
        if attempt < _GREEDY_ROUNDS and min(len(open_rows), len(open_columns)) > 4:
            rows, columns, _ = _first_list(costs.part(open_rows, open_columns), prices[open_columns], len(open_rows))
        else:
            rows, columns, _ = staircase(supply[open_rows], demand[open_columns])
        rows = open_rows[rows]
        columns = open_columns[columns]
        parts.append((rows, columns, fill_greedily(rows, columns, supply, demand)))
    return tuple(map(np.concatenate, zip(*parts)))


class _Reaches:
    """The search for a reach just above the longest pair that the best plan needs."""

    def __init__(self, p: float, most: float) -> None:
        self.headroom = _HEADROOM ** (1 / p)
        self.most = most
        self.too_short = 0.0
        self.enough = math.inf

    def after(self, reach: float, longest: float) -> float | None:
        """The next to try, after a plan whose longest pair is this. None if no other would do better."""
        if longest > reach >= self.most:
            raise BoswError("no plan avoids the pairs of infinite cost. Allow more pairs, or move less mass.")
        if longest > reach:
            self.too_short = reach
        else:
            self.enough = max(longest, self.too_short) * self.headroom

        is_slow = self.headroom < _SMALL_STEP and self.too_short * self.headroom**2 < self.enough < math.inf
        if is_slow:  # at a high power, one try narrows the lengths only a little, so halve what is open
            return math.sqrt(max(self.too_short, self.enough / 4) * self.enough)
        if longest > reach:
            return min(reach * self.headroom, self.most)
        return self.enough if self.enough < reach else None


def _is_at_limit(distance: float, lower_bound: float, longest: float, p: float) -> bool:
    """Whether the gap is no more than the weights' own rounding could cost, as when only very light points move."""
    gap = (distance / longest) ** p - (lower_bound / longest) ** p
    return gap <= _MASS_ROUNDING and is_certified(distance, lower_bound, _LIMIT_TOLERANCE)


def solve_by_simplex(costs: Costs, a: np.ndarray, b: np.ndarray, tolerance: float, most_reach: float) -> Solution:
    """Tries reaches until the bound meets the plan's cost. A pair that is longer than ``most_reach`` is forbidden."""
    p = costs.p
    reaches = _Reaches(p, most_reach)
    lower_bound = 0.0
    with solving_progress(shown=len(a) + len(b) > _SHOWN_NODES) as tick:
        simplex = Simplex(costs, a, b)
        for _ in range(_MOST_ATTEMPTS):
            reach = simplex.costs.reach
            lower_bound = max(lower_bound, reach * simplex.solve(tolerance_of_cost(tolerance, p), tick) ** (1 / p))
            rows, columns, shares = simplex.pieces()
            lengths = simplex.costs.lengths(rows, columns)
            distance = power_mean(lengths, shares, p)
            solution = Solution(rows, columns, shares, distance, min(lower_bound, distance), simplex.prices, reach)
            if is_certified(distance, lower_bound, tolerance):
                return solution
            if simplex.sharpen(rows, columns, lengths):
                continue
            next_reach = reaches.after(reach, lengths.max())
            if next_reach is None:
                break
            simplex.set_reach(next_reach)
    if _is_at_limit(distance, lower_bound, lengths.max(), p):
        return solution
    raise BoswError(
        f"float64 cannot narrow this transport down to its tolerance: it is only sure of {lower_bound / distance:.7%} "
        "of the distance. Use a smaller p or a larger tolerance."
    )
