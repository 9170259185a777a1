"""Transport for any masses and costs: the network simplex on a short list of arcs, which scans of all arcs extend.

The kernel keeps the potential f of each row, and -g of each column. docs/method.md has the method.
"""

import math
import sys

import numpy as np

from bosw_lightning.core.kernels.powers import LEAST_COSTS
from bosw_lightning.core.kernels.simplex import (
    COST,
    FLOW,
    POTENTIAL,
    candidate_arcs,
    fill_greedily,
    first_tree,
    improve,
    mixed_in,
    roughly_best_first,
    settle,
)
from bosw_lightning.core.machine import stop_if_abandoned

from .caps import Tick
from .certificate import Certificate
from .costs import Costs, all_arcs
from .line import staircase
from .solution import EXACT, Arcs

_ALL_ARCS = 5000  # up to so many, the list holds them all, and no coarser problem is solved
_COARSEST = math.isqrt(_ALL_ARCS)  # a side of at most so many nodes is not made coarser
_COARSE_TOLERANCE = 0.005
_FIRST_ARCS = 8  # for each row and each column
_ADDED_ARCS = 4  # for each row, by a scan
_GREEDY_ROUNDS = 3
_BLOCK = 12  # arcs of the list, of which the best enters the tree
_NODES_PER_ARC = 400  # a larger tree's pivots cost more, so they are worth a longer search
_NODE_VISITS = 1 << 31  # pivots times nodes in one call of the kernel: well under a second
_MOST_STALLS = 100  # rounds in a row that lower the cost by nothing
_LEAST_MARGIN = 64  # as a multiple of the potentials' rounding
_UNDERESTIMATES = 3  # an arc is measured if it would be in the plan, were the plan's costs so many of those higher


class Simplex:
    def __init__(self, certificate: Certificate, a: np.ndarray, b: np.ndarray) -> None:
        self.certificate = certificate
        self.costs = costs = certificate.costs
        self.a = a
        self.b = b
        self.masses = np.concatenate([a, b])
        self.total = a.sum()
        self.root = len(a) + int(b.argmax())
        g = _first_potentials(costs, a, b)
        rows, columns, arc_costs = _first_list(costs, g, len(a))
        flows = _first_flows(costs, rows, columns, a, b, g)
        self.links, self.values = first_tree(*flows, self.masses, len(a), self.root)
        self.ends = np.empty((0, 2), np.uint32)
        self.arc_costs = np.empty(0)
        self._extend(rows, columns, arc_costs)
        self._settle()
        self._cost_tree()

    @property
    def f(self) -> np.ndarray:
        return self.values[POTENTIAL, : len(self.a)]

    @property
    def g(self) -> np.ndarray:
        return -self.values[POTENTIAL, len(self.a) :]

    def _settle(self) -> None:
        self.tree = Arcs(*settle(self.links, self.values, self.masses, len(self.a), self.root))

    def _cost_tree(self) -> None:
        self.values[COST] = self.costs.of_arcs(self.tree.rows, self.tree.columns)
        self._settle()

    def _extend(self, rows: np.ndarray, columns: np.ndarray, arc_costs: np.ndarray) -> None:
        self.ends, self.arc_costs = mixed_in(self.ends, self.arc_costs, rows, columns + len(self.a), arc_costs)

    def _cost_all(self) -> None:
        rows, column_nodes = self.ends.T.astype(np.int64, order="C")
        self.arc_costs = self.costs.of_arcs(rows, column_nodes - len(self.a))
        self._cost_tree()

    def measure_arcs(self, arcs: Arcs) -> bool:
        """If the plan costs more than was known, measure all arcs that could take the place of its own."""
        known = self.costs.of_arcs(arcs.rows, arcs.columns)
        underestimate = (Costs.of_arcs(self.costs, arcs.rows, arcs.columns) - known).max()
        if underestimate <= 0 or not self.costs.measure_arcs(self.f + _UNDERESTIMATES * underestimate, self.g):
            return False
        self._cost_all()
        return True

    def _mean_cost(self) -> float:
        return float(self.tree.mass @ self.values[COST]) / self.total

    def _pivot(self, margin: float, tick: Tick) -> None:
        """Until no listed arc gains the margin, or until rounding alone keeps it going."""
        most = min(_NODE_VISITS // len(self.masses), 20 * len(self.masses))
        block = max(_BLOCK, len(self.masses) // _NODES_PER_ARC)
        before = math.inf
        while True:
            stop_if_abandoned()
            pivots = improve(self.links, self.values, self.ends, self.arc_costs, margin, block, most)
            self._settle()
            tick()
            if pivots < most:
                return
            cost = float(self.values[FLOW] @ self.values[COST])
            if cost >= before:
                return
            before = cost

    def _rounding(self) -> float:
        """Of a mean of potentials."""
        return (
            sys.float_info.epsilon * float(self.masses @ np.abs(self.values[POTENTIAL])) / self.total + LEAST_COSTS[8]
        )

    def solve(self, tolerance: float, tick: Tick = lambda: None) -> Arcs:
        """An arc is only worth a pivot if it gains a margin, which starts at the tolerance's share of the cost."""
        if self.costs is not self.certificate.costs:
            self.costs = self.certificate.costs
            self._cost_all()
        share = min(tolerance, _COARSE_TOLERANCE)
        cost = self._mean_cost()
        stalls = 0
        while True:
            margin = max(share * cost, _LEAST_MARGIN * self._rounding())
            self._pivot(margin, tick)
            before = cost
            cost = self._mean_cost()
            scan = self.certificate.scan(self.g, _ADDED_ARCS, max(0.02 * share, EXACT / 2) * cost)
            stalls = 0 if cost < before else stalls + 1
            allowed = (1 + max(tolerance, EXACT)) * self.certificate.least_cost + 3 * _LEAST_MARGIN * self._rounding()
            if cost <= allowed or stalls > _MOST_STALLS:
                return self.tree.as_shares(self.a, self.b)
            rows, ranks = np.nonzero(scan.values < self.f[:, None] - margin)
            if stalls and not len(rows) and margin >= share * cost * 2:
                return self.tree.as_shares(self.a, self.b)
            columns = scan.columns[rows, ranks]
            self._extend(rows, columns, self.costs.of_arcs(rows, columns))
            if stalls:
                share /= 2


def _first_potentials(costs: Costs, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The highest at which no column tempts a row of a coarser problem away from its place in that one's plan."""
    if len(a) * len(b) <= _ALL_ARCS:
        return costs.transposed().scan(np.zeros(len(a))).lower
    guessed = costs.guessed_potentials(a)
    if guessed is not None:
        return guessed
    coarse, coarse_a, coarse_b, by_column = costs.coarser(a, b, len(a) > _COARSEST, len(b) > _COARSEST)
    simplex = Simplex(Certificate(coarse, coarse_a, coarse_b), coarse_a, coarse_b)
    one_nodes_share = 1 / (len(a) + len(b))  # a large tree mends the faults of a coarser plan only slowly
    simplex.solve(min(_COARSE_TOLERANCE, one_nodes_share))
    return by_column.scan(simplex.f).lower


def _first_list(costs: Costs, g: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and costs of each node's most promising arcs, the best first."""
    is_small = n * len(g) <= _ALL_ARCS
    of_rows = costs.scan(g, 1 if is_small else _FIRST_ARCS)
    if is_small:
        rows, columns = all_arcs(n, len(g))
    else:
        of_columns = costs.transposed().scan(of_rows.lower, _FIRST_ARCS)
        rows, columns = candidate_arcs(of_rows.columns, of_columns.columns, *costs.spare_arcs(n, len(g)))
    arc_costs = costs.of_arcs(rows, columns)
    order = roughly_best_first(rows, columns, arc_costs, of_rows.lower, g)
    return rows[order], columns[order], arc_costs[order]


def _first_flows(
    costs: Costs, rows: np.ndarray, columns: np.ndarray, a: np.ndarray, b: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Rows, columns and flows of a plan. What the list cannot carry goes by the best arcs among the nodes left."""
    supply = a.copy()
    demand = b.copy()
    parts = [(rows, columns, fill_greedily(rows, columns, supply, demand))]
    for attempt in range(_GREEDY_ROUNDS + 1):
        (open_rows,) = supply.nonzero()
        (open_columns,) = demand.nonzero()
        if not len(open_rows) or not len(open_columns):
            break
        if attempt < _GREEDY_ROUNDS and min(len(open_rows), len(open_columns)) > 4:
            rows, columns, _ = _first_list(costs.part(open_rows, open_columns), g[open_columns], len(open_rows))
        else:
            rows, columns, _ = staircase(supply[open_rows], demand[open_columns])
        rows = open_rows[rows]
        columns = open_columns[columns]
        parts.append((rows, columns, fill_greedily(rows, columns, supply, demand)))
    return tuple(map(np.concatenate, zip(*parts)))
