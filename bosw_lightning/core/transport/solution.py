"""What each method gives, and when that counts as certified."""

import math
from typing import NamedTuple

import numpy as np

EXACT = 1e-12  # the relative gap between a plan and its bound that "exact" aims for
NEARLY_EXACT = 1e-8  # and the one that float64 must reach
_ROUNDING = 4e-15
_OF_A_LIGHT_POINT = 1e-6


class Solution(NamedTuple):
    """Piece k moves ``mass[k]`` from ``rows[k]`` to ``columns[k]``. No plan is cheaper than ``lower_bound``.

    ``prices`` are minus the columns' potentials, for costs of ``(length / unit) ** p``. In a partial plan, no row's
    potential is above the ``ceiling``, which is what it gains by staying. ``known_costs`` are all of those costs, or
    bounds below them that prove as much. They are kept only where they take less room than the points.
    """

    rows: np.ndarray
    columns: np.ndarray
    mass: np.ndarray
    distance: float
    lower_bound: float
    prices: np.ndarray
    unit: float
    ceiling: float = math.inf
    known_costs: np.ndarray | None = None


def power_mean(lengths: np.ndarray, shares: np.ndarray | float, p: float) -> float:
    longest = lengths.max()
    if not 0 < longest < math.inf:
        return float(longest)
    return float(longest * (shares * (lengths / longest) ** p).sum() ** (1 / p))


def is_certified(distance: float, lower_bound: float, tolerance: float) -> bool:
    return distance <= (1 + max(tolerance, NEARLY_EXACT)) * lower_bound


def is_more_than_rounding(mass: np.ndarray, of_row: np.ndarray, of_column: np.ndarray, total: float) -> np.ndarray:
    """Sums of weights that should be equal differ a little, and that difference must not travel far."""
    return mass > np.minimum(_ROUNDING * total, _OF_A_LIGHT_POINT * np.minimum(of_row, of_column))


def tolerance_of_cost(tolerance: float, p: float) -> float:
    """What a distance's tolerance allows its p-th power, with a little room for rounding."""
    return math.expm1(min(p * math.log1p(0.98 * tolerance), 30))
