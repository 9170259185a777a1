"""The check that ends every solve. It trusts no solver: it takes only a plan's arcs, and the columns' potentials.

For any potentials g, let ``f[i] = min_j (cost[i, j] - g[j])``. No plan can then cost less than ``a · f + b · g``. The
certificate finds f by a scan of the true costs in float64, and takes all that rounding could have added off the bound.
"""

import sys

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.kernels.powers import LEAST_COSTS

from .costs import Costs, Scan
from .solution import NEARLY_EXACT, Arcs, Potentials, Solution, power_mean

_ROUNDING = 16 * sys.float_info.epsilon  # of a long sum of potentials, as a share of their sizes
_UNBALANCED = 1e-9  # the share of the mass by which a plan may miss the weights
_MASS_ROUNDING = 1e-13
_LIMIT_TOLERANCE = 0.01


class FailedCheck(BoswError):
    """A plan that does not move the right masses, or that costs less than its bound."""


def _marginals(arcs: Arcs, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a plan takes from each row and gives to each column, which must be their shares ``a`` and ``b``."""
    sent = np.bincount(arcs.rows, arcs.mass, len(a))
    received = np.bincount(arcs.columns, arcs.mass, len(b))
    if not (np.abs(sent - a).sum() + np.abs(received - b).sum() <= _UNBALANCED and arcs.mass.min() >= 0):
        raise FailedCheck("the transport plan does not move the given masses. Narrow the range of the weights.")
    return sent, received


def _dual_cost(f: np.ndarray, g: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """``a · f + b · g``, and how much of that may be rounding."""
    terms = np.concatenate([a * f, b * g])
    return float(terms.sum()), _ROUNDING * float(np.abs(terms).sum()) + LEAST_COSTS[8]


class Certificate:
    """A solver has its scans made here, and the best bound of any of them is kept. Its ``costs`` may change unit."""

    def __init__(self, costs: Costs, a: np.ndarray, b: np.ndarray) -> None:
        self.costs = costs
        self.a = a / a.sum()
        self.b = b / b.sum()
        self.potentials = Potentials(np.zeros(len(a)), np.zeros(len(b)), costs.unit)
        self.lower_bound = 0.0

    def _as_length(self, cost: float, unit: float) -> float:
        return unit * max(cost, 0.0) ** (1 / self.costs.p) * (1 - self.costs.length_rounding - _ROUNDING)

    @property
    def least_cost(self) -> float:
        """The bound, as a mean of today's costs."""
        return min(self.lower_bound / self.costs.unit, 1.0) ** self.costs.p

    def _keep(self, f: np.ndarray, g: np.ndarray) -> None:
        cost, rounding = _dual_cost(f, g, self.a, self.b)
        if self._as_length(cost, self.costs.unit) >= self.lower_bound and cost > rounding:
            self.lower_bound = self._as_length(cost - rounding, self.costs.unit)
            self.potentials = Potentials(f.copy(), g.copy(), self.costs.unit)

    def scan(self, g: np.ndarray, count: int = 1, slack: float = 0.0) -> Scan:
        scan = self.costs.scan(g, count, slack)
        self._keep(scan.lower, g)
        return scan

    def scan_columns(self, f: np.ndarray, count: int, slack: float) -> Scan:
        scan = self.costs.transposed().scan(f, count, slack)
        self._keep(f, scan.lower)
        return scan

    def check(self, arcs: Arcs) -> Solution:
        """The bound also holds for the masses that the plan really moves, which differ from the weights by rounding."""
        cost, rounding = _dual_cost(*self.potentials[:2], *_marginals(arcs, self.a, self.b))
        lower_bound = min(self.lower_bound, self._as_length(cost - rounding, self.potentials.unit))
        lengths = self.costs.lengths(arcs.rows, arcs.columns)
        distance = power_mean(lengths, arcs.mass, self.costs.p)
        if not lower_bound <= distance:
            raise FailedCheck(
                f"the transport plan's distance {distance:.6g} is under its bound {lower_bound:.6g}, so neither can be "
                "trusted. Bring the lengths or costs into a narrower range."
            )
        return Solution(arcs, distance, lower_bound, float(lengths.max()), self.potentials)


def check_on_line(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, p: float, arcs: Arcs, potentials: Potentials
) -> Solution:
    """On a line, a plan whose arcs never cross is the best, so it is its own bound."""
    _marginals(arcs, a / a.sum(), b / b.sum())
    starts = x[arcs.rows]
    ends = y[arcs.columns]
    if (np.diff(starts) < 0).any() or (np.diff(ends) < 0).any():
        raise FailedCheck("the transport plan on a line does not keep the order of the points.")
    lengths = np.abs(starts - ends)
    distance = power_mean(lengths, arcs.mass, p)
    return Solution(arcs, distance, distance * (1 - _ROUNDING), float(lengths.max()), potentials)


def unproved(gap: float) -> BoswError:
    """``gap`` is as a share of the bound."""
    fix = f"a tolerance of {2 * gap:.0e}" if gap < 1 else "a narrower range of lengths or costs"
    return BoswError(f"float64 cannot prove this transport to its tolerance. Use {fix}, or a smaller p.")


def require_proved(solution: Solution, p: float, tolerance: float) -> None:
    """Where only very light points move, an exact plan may be as far from its bound as the weights' rounding costs."""
    if solution.is_proved(tolerance):
        return
    distance = solution.distance
    gap = (distance / solution.longest) ** p - (solution.lower_bound / solution.longest) ** p
    if not (tolerance <= NEARLY_EXACT and gap <= _MASS_ROUNDING and solution.is_proved(_LIMIT_TOLERANCE)):
        raise unproved(distance / solution.lower_bound - 1 if solution.lower_bound else np.inf)
