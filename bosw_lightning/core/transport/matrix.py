"""Transport for any matrix of costs, which may be negative, infinite, or of very different sizes.

Taking a number off each row and each column changes no plan. The simplex gets costs of at least 0 that way. Where a few
huge costs hide the others in rounding, their potentials are taken off too, and what is left is solved again.
"""

import math
import sys

import numpy as np

from .caps import solve_with
from .certificate import unproved
from .costs import MatrixCosts
from .problem import with_spare
from .simplex import Simplex
from .solution import NEARLY_EXACT, Potentials, Solution

_MOST_REFINEMENTS = 8
_ROUNDING = 16 * sys.float_info.epsilon  # of a sum, as a share of its terms' sizes
_LOPSIDED = 2


def _highest_finite(matrix: np.ndarray) -> float:
    highest = matrix.max()
    return float(highest if highest < math.inf else matrix.max(where=matrix < math.inf, initial=0))


def _less_potentials(matrix: np.ndarray, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """``matrix - f[:, None] - g``, without the rounding of ``f + g``, which may be far larger than the result."""
    sums = f[:, None] + g
    of_g = sums - f[:, None]
    return (matrix - sums) - ((f[:, None] - (sums - of_g)) + (g - of_g))


def _by_simplex(matrix: np.ndarray, a: np.ndarray, b: np.ndarray, tolerance: float, has_spares: bool) -> Solution:
    """For costs of at least 0. A way around a forbidden arc takes fewer arcs than a side has nodes."""
    unit = 2 * _highest_finite(matrix) or 1.0
    costs = MatrixCosts(matrix, unit, has_spares=has_spares)
    if _LOPSIDED * len(a) < len(b):
        return solve_with(Simplex, costs.transposed(), b, a, tolerance, unit * len(a)).transposed()
    return solve_with(Simplex, costs, a, b, tolerance, unit * min(matrix.shape))


def _whole_plan(matrix: np.ndarray, a: np.ndarray, b: np.ndarray, tolerance: float, has_spares: bool) -> Solution:
    """Its distance is its cost, and its potentials have the unit 1."""
    f = np.zeros(len(a))
    g = np.zeros(len(b))
    reduced = matrix
    is_shifted = not 0 <= matrix.min() <= _highest_finite(matrix) / 2
    for refinement in range(_MOST_REFINEMENTS):
        floors = np.nan_to_num(reduced.min(1), posinf=0) if is_shifted else f
        shifted = reduced - floors[:, None] if is_shifted else reduced
        solution = _by_simplex(shifted, a, b, 0.0 if is_shifted else tolerance, has_spares)
        rows, columns, mass = solution.arcs
        costs = matrix[rows, columns]
        total = float((mass * costs).sum())
        gap = solution.distance - solution.lower_bound + (_ROUNDING * np.abs(floors).max() if refinement else 0.0)
        f = f + floors + solution.potentials.unit * solution.potentials.f
        g = g + solution.potentials.unit * solution.potentials.g
        sizes = np.abs(costs[costs != 0])
        usual = min(abs(total), np.median(sizes)) if len(sizes) and tolerance <= NEARLY_EXACT else abs(total)
        rounding = _ROUNDING * float(mass @ np.abs(costs))
        if gap <= max(tolerance / (1 + tolerance), NEARLY_EXACT) * usual:
            break
        reduced = _less_potentials(matrix, f, g)
        is_shifted = True
        if refinement and gap <= _ROUNDING**2 * (np.abs(f).max() + np.abs(g).max()) * 1e3:
            break
    else:
        if gap > max(tolerance, NEARLY_EXACT) * abs(total) + rounding:
            raise unproved(gap / abs(total) if total else math.inf)
    return Solution(solution.arcs, total, total - gap - rounding, float(costs.max()), Potentials(f, g, 1.0))


def solve_matrix(matrix: np.ndarray, a: np.ndarray, b: np.ndarray, mass: float, tolerance: float) -> Solution:
    """For positive masses with one sum. The distance is the cost of the mass that moves."""
    if mass == 1:
        return _whole_plan(matrix, a, b, tolerance, has_spares=False)
    with_spares = np.pad(matrix, (0, 1))
    with_spares[-1, -1] = math.inf
    solution = _whole_plan(with_spares, with_spare(a, mass), with_spare(b, mass), tolerance, has_spares=True)
    solution = solution.without_spares(mass, 1.0)
    return solution._replace(distance=solution.distance * mass, lower_bound=solution.lower_bound * mass)
