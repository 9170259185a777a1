"""What a solver proposes, and what is left of that once it has been checked."""

import math
from typing import NamedTuple

import numpy as np

EXACT = 1e-12  # the relative gap between a plan and its bound that "exact" aims for
NEARLY_EXACT = 1e-8  # and the one that float64 must reach
_ROUNDING = 4e-15
_OF_A_LIGHT_POINT = 1e-6


class Arcs(NamedTuple):
    """Arc k moves ``mass[k]`` from ``rows[k]`` to ``columns[k]``."""

    rows: np.ndarray
    columns: np.ndarray
    mass: np.ndarray

    def only(self, is_kept: np.ndarray) -> "Arcs":
        return Arcs(self.rows[is_kept], self.columns[is_kept], self.mass[is_kept])

    def as_shares(self, a: np.ndarray, b: np.ndarray) -> "Arcs":
        """Of the masses' sum, and without rounding. Sums that should be equal differ a little, and that must stay."""
        total = a.sum()
        lighter = np.minimum(a[self.rows], b[self.columns])
        rows, columns, mass = self.only(self.mass > np.minimum(_ROUNDING * total, _OF_A_LIGHT_POINT * lighter))
        return Arcs(rows, columns, mass / total)


class Potentials(NamedTuple):
    """``f[i] + g[j]`` is at most ``(length / unit) ** p`` for each arc.

    In a partial plan, staying where it is puts a limit on the potential of every row, and one on every column's.
    """

    f: np.ndarray
    g: np.ndarray
    unit: float
    f_limit: float = math.inf
    g_limit: float = math.inf


class Solution(NamedTuple):
    """No plan has a distance under ``lower_bound``. ``longest`` is the length of this one's longest arc."""

    arcs: Arcs
    distance: float
    lower_bound: float
    longest: float
    potentials: Potentials

    def is_proved(self, tolerance: float) -> bool:
        return self.distance <= (1 + max(tolerance, NEARLY_EXACT)) * self.lower_bound

    def transposed(self) -> "Solution":
        rows, columns, mass = self.arcs
        f, g, unit, f_limit, g_limit = self.potentials
        return self._replace(arcs=Arcs(columns, rows, mass), potentials=Potentials(g, f, unit, g_limit, f_limit))

    def scaled(self, size: float) -> "Solution":
        """For lengths that are so many times as long."""
        potentials = self.potentials._replace(unit=self.potentials.unit * size)
        return Solution(self.arcs, self.distance * size, self.lower_bound * size, self.longest * size, potentials)

    def without_spares(self, mass: float, p: float) -> "Solution":
        """Its distance is then that of the share ``mass`` that moves, as if that were all."""
        f, g, unit, *_ = self.potentials
        rows, columns, shares = self.arcs.only((self.arcs.rows < len(f) - 1) & (self.arcs.columns < len(g) - 1))
        arcs = Arcs(rows, columns, shares * (2 - mass))
        factor = ((2 - mass) / mass) ** (1 / p)
        potentials = Potentials(f[:-1], g[:-1], unit, -g[-1], -f[-1])
        return Solution(arcs, self.distance * factor, self.lower_bound * factor, self.longest, potentials)


def power_mean(lengths: np.ndarray, shares: np.ndarray | float, p: float) -> float:
    longest = lengths.max()
    if not 0 < longest < math.inf:
        return float(longest)
    return float(longest * (shares * (lengths / longest) ** p).sum() ** (1 / p))


def tolerance_of_cost(tolerance: float, p: float) -> float:
    """What a distance's tolerance allows its p-th power, with a little room for rounding."""
    return math.expm1(min(p * math.log1p(0.98 * tolerance), 30))
