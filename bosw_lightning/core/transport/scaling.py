"""Transport between large clouds: cost scaling on a short list of arcs, from coarse clouds to fine ones.

A coarser problem's plan is cut among its nodes' members, so there is a whole plan at every moment. Each round scans for
the bound and for better arcs, and then pushes mass along the list with a smaller ε. docs/method.md has the method.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.kernels.cycles import cancel_cycles
from bosw_lightning.core.kernels.push_relabel import (
    arcs_within,
    begin_phase,
    distinct_arcs,
    network_of,
    push,
    update_globally,
)
from bosw_lightning.core.machine import stop_if_abandoned

from .caps import Tick
from .certificate import Certificate
from .costs import RUN, Costs, Scan
from .line import staircase
from .repeats import Groups, shared_out
from .solution import EXACT, Arcs

_COARSEST = 40  # nodes of a side that is not made coarser
_SHRINK = 4  # ε is the gap over this
_MOST_EPSILONS = 256  # in a gap
_STRIDE = 16  # of ε, on its way down to that
_COARSE_GAIN = 30  # a coarser problem is solved no closer than its first gap over this
_SLACK = 0.01  # of a scan, as a share of the gap that is allowed
_LEAST_EPSILON = 256 * sys.float_info.epsilon  # as a share of the largest potential
_MOST_ROUNDS = 200
_MASS_BITS = 52
_THRIFTY_ROUNDS = 6


class _Pace(NamedTuple):
    candidates: int  # arcs that a scan adds for each node
    phases: int  # of pushing, in a round
    kept: float  # arcs whose value is within so many ε of their row's best stay on the list


_USUAL = _Pace(candidates=8, phases=1, kept=6)
_THRIFTY = _Pace(candidates=16, phases=3, kept=math.inf)  # makes the most of each scan


def _whole(masses: np.ndarray, total: float) -> np.ndarray:
    """Whole numbers of at least 1 with this sum, in nearly the same ratios. The heaviest make up for the rounding."""
    whole = np.maximum(np.rint(masses * (total / masses.sum())), 1)
    heaviest = np.flatnonzero(whole >= whole.mean())
    each, rest = divmod(total - whole.sum(), len(heaviest))
    whole[heaviest] += each
    whole[heaviest[: int(rest)]] += 1
    return whole


def _runs(count: int, coarse_count: int, has_spare: bool) -> Groups:
    """The nodes that each node of a coarser side stands for."""
    starts = np.arange(coarse_count) * (RUN if coarse_count < count else 1)
    if has_spare:
        starts[-1] = count - 1
    return Groups(np.arange(count), starts)


class _Level(NamedTuple):
    """A plan, and as shares of its cost: its gap, and how much of its first gap came from cutting the coarser plan."""

    plan: Arcs
    gap: float
    cutting_gap: float


def _start(costs: Costs, a: np.ndarray, b: np.ndarray, tolerance: float, tick: Tick, depth: int) -> tuple:
    """The coarser level, cut up; and the highest potentials at which no column tempts one of its rows away."""
    longer = max(len(a), len(b))
    if longer <= _COARSEST:
        return _Level(staircase(a, b), 0.0, math.inf), np.zeros(len(b))
    coarse, coarse_a, coarse_b, by_column = costs.coarser(a, b, RUN * len(a) > longer, RUN * len(b) > longer)
    certificate = Certificate(coarse, coarse_a, coarse_b)
    level = _solve_level(certificate, coarse_a, coarse_b, tolerance, tick, depth + 1)
    g = by_column.scan(certificate.potentials.f, slack=_SLACK * tolerance * certificate.least_cost).values[:, 0]
    rows = _runs(len(a), len(coarse_a), costs.has_spares)
    columns = _runs(len(b), len(coarse_b), costs.has_spares)
    return level._replace(plan=shared_out(level.plan, rows, columns, a, b)), g.copy()


def _goal(tolerance: float, cutting_gap: float, depth: int) -> float:
    """A level's gap. Cutting it up will add about a third as much as cutting up the one below it did.

    If that leaves room, a little more work here spares the finer levels all pushing. If not, it would be wasted.
    """
    if not depth:
        return tolerance / (1 + tolerance)
    room = tolerance - cutting_gap / 3
    if room > 0.1 * tolerance:
        return min(room, tolerance * (0.9 if depth == 1 else 0.3))
    return max(0.5 * tolerance, min(cutting_gap, 1) / _COARSE_GAIN)


def _arcs_of(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(len(scan.columns), dtype=np.int32).repeat(scan.columns.shape[1])
    return rows, scan.columns.ravel().astype(np.int32)


def _pushed(
    costs: Costs, plan: Arcs, candidates: list, n: int, g: np.ndarray, epsilons: list[float], kept: float, tick: Tick
) -> tuple:
    """The plan and potentials that are within the last ε of the best on these arcs, and the arcs worth keeping."""
    rows, columns = (np.concatenate(ends, dtype=np.int32) for ends in zip(plan[:2], *candidates))
    candidates.clear()
    order, flows = distinct_arcs(n, len(g), rows, columns, plan.mass)
    rows = rows[order]
    columns = columns[order]
    network = network_of(rows, columns, costs.of_arcs(rows, columns), flows, n, g)
    for epsilon in epsilons:
        begin_phase(network, epsilon)
        while not push(network, epsilon, n + len(g)):
            stop_if_abandoned()
            tick()
            update_globally(network, epsilon)
    g = network.potentials
    is_near = arcs_within(network, kept * epsilon)
    flows = network.flows[network.twins]
    return Arcs(rows, columns, flows).only(flows > 0), g - np.median(g), (rows[is_near], columns[is_near])


def _ladder(own_gap: float, epsilon: float, finest: float, phases: int) -> list[float]:
    """The ε of a round's phases. Potentials whose own gap is far above ε, as beside a far point, come down in steps."""
    epsilons = []
    while own_gap > _STRIDE * _MOST_EPSILONS * epsilon:
        own_gap /= _STRIDE
        epsilons.append(own_gap)
    epsilons.append(epsilon)
    for _ in range(phases - 1):
        if epsilons[-1] > finest:
            epsilons.append(max(epsilons[-1] / _SHRINK, finest))
    return epsilons


def _solve_level(
    certificate: Certificate, a: np.ndarray, b: np.ndarray, tolerance: float, tick: Tick, depth: int = 0
) -> _Level:
    """``depth`` counts the finer levels above this one."""
    costs = certificate.costs
    coarser, g = _start(costs, a, b, tolerance, tick, depth)
    plan = coarser.plan.only(coarser.plan.mass > 0)
    kept = spares = costs.spare_arcs(len(a), len(b))
    goal = cutting_gap = 0.0
    epsilon = math.inf
    for number in range(_MOST_ROUNDS):
        cost = float(plan.mass @ costs.of_arcs(plan.rows, plan.columns)) / a.sum()
        if cost * (1 - goal) <= certificate.least_cost:
            break
        slack = _SLACK * tolerance * cost
        pace = _THRIFTY if costs.has_slow_scans and number < _THRIFTY_ROUNDS else _USUAL
        of_rows = certificate.scan(g, pace.candidates, slack)
        if not number:
            cutting_gap = 1 - certificate.least_cost / cost - coarser.gap
            goal = _goal(tolerance, cutting_gap, depth)
        if cost * (1 - goal) <= certificate.least_cost:
            break
        candidates = [kept, spares, _arcs_of(of_rows)]
        own_gap = cost - certificate.a @ of_rows.lower - certificate.b @ g
        if pace is _USUAL or not number:
            of_columns = certificate.scan_columns(of_rows.lower, pace.candidates, slack)
            candidates.append(_arcs_of(of_columns)[::-1])
            g = of_columns.lower  # this mends potentials that the list had left far too low
            del of_columns
        del of_rows
        gap = cost - certificate.least_cost
        least_epsilon = _LEAST_EPSILON * (np.abs(g).max() + cost)
        if gap <= max(goal * cost, 4 * least_epsilon):
            break
        # Where many arcs nearly tie, the gap stays at a multiple of ε. So ε must fall even if the gap does not.
        epsilon = min(max(gap / _SHRINK, 0.9 * goal * cost), 0.6 * epsilon)
        epsilon = max(epsilon, gap / _MOST_EPSILONS, least_epsilon)
        epsilons = _ladder(own_gap, epsilon, max(0.9 * goal * cost, least_epsilon), pace.phases)
        epsilon = epsilons[-1]
        plan, g, kept = _pushed(costs, plan, candidates, len(a), g, epsilons, pace.kept, tick)
    return _Level(plan, 1 - certificate.least_cost / cost if cost else 0.0, cutting_gap)


class CostScaling:
    def __init__(self, certificate: Certificate, a: np.ndarray, b: np.ndarray) -> None:
        self.certificate = certificate
        total = float(np.rint(math.ldexp(a.sum(), _MASS_BITS - math.frexp(a.sum())[1])))
        self.a = _whole(a, total)
        self.b = _whole(b, total)

    def solve(self, tolerance: float, tick: Tick) -> Arcs:
        rows, columns, flows = _solve_level(self.certificate, self.a, self.b, max(tolerance, EXACT), tick).plan
        plan = Arcs(rows.astype(np.int64), columns.astype(np.int64), flows)
        if len(flows) >= len(self.a) + len(self.b):
            cancel_cycles(len(self.a), len(self.b), *plan, self.certificate.costs.of_arcs(plan.rows, plan.columns))
        return plan.as_shares(self.a, self.b)

    def measure_arcs(self, arcs: Arcs) -> bool:
        return False
