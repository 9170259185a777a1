"""Runs a solver under one cap after another, until the certificate proves its plan."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.progress import solving_progress

from .certificate import Certificate
from .costs import Costs
from .solution import Arcs, Solution, tolerance_of_cost

_HEADROOM = 1e3  # the cap on costs, as a multiple of the largest that a plan needs
_MOST_ATTEMPTS = 200
_SMALL_STEP = 1.1
_SHOWN_NODES = 20_000

Tick = Callable[[], object]


class Solver(Protocol):
    """For masses ``a`` and ``b``, which are positive and have one sum. Its costs are the certificate's."""

    def __init__(self, certificate: Certificate, a: np.ndarray, b: np.ndarray) -> None: ...

    def solve(self, tolerance: float, tick: Tick) -> Arcs:
        """Until the cost is within this share of its bound, or rounding prevents that. The costs may have changed."""

    def measure_arcs(self, arcs: Arcs) -> bool:
        """If the costs of these arcs were only bounds, learn more of the true ones. True if it did."""


class _Units:
    """The search for a unit just above the longest arc that the best plan needs. That is where costs are capped."""

    def __init__(self, p: float, most: float) -> None:
        self.headroom = _HEADROOM ** (1 / p)
        self.most = most
        self.too_short = 0.0
        self.enough = math.inf

    def after(self, unit: float, longest: float) -> float | None:
        """The next to try, after a plan whose longest arc is this. None if no other would do better."""
        if longest > unit >= self.most:
            raise BoswError("no plan avoids the pairs of infinite cost. Allow more pairs, or move less mass.")
        if longest > unit:
            self.too_short = unit
        else:
            self.enough = max(longest, self.too_short) * self.headroom
        is_slow = self.headroom < _SMALL_STEP and self.too_short * self.headroom**2 < self.enough < math.inf
        if is_slow:  # at a high power, one try narrows the lengths only a little, so halve what is open
            return math.sqrt(max(self.too_short, self.enough / 4) * self.enough)
        if longest > unit:
            return min(unit * self.headroom, self.most)
        return self.enough if self.enough < unit else None


def solve_with(
    method: type[Solver], costs: Costs, a: np.ndarray, b: np.ndarray, tolerance: float, most_unit: float = math.inf
) -> Solution:
    """The best that float64 allows, which may not be proved. An arc longer than ``most_unit`` is forbidden."""
    units = _Units(costs.p, most_unit)
    certificate = Certificate(costs, a, b)
    with solving_progress(shown=len(a) + len(b) > _SHOWN_NODES) as tick:
        solver = method(certificate, a, b)
        for _ in range(_MOST_ATTEMPTS):
            solution = certificate.check(solver.solve(tolerance_of_cost(tolerance, costs.p), tick))
            if solution.is_proved(tolerance):
                break
            if solver.measure_arcs(solution.arcs):
                continue
            unit = units.after(certificate.costs.unit, solution.longest)
            if unit is None:
                break
            certificate.costs = certificate.costs.in_unit(unit)
    return solution
