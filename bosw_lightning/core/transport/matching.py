"""Optimal transport between one pair of clouds, in NumPy on the CPU. A lower bound certifies each result."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError

MOST_POINTS = 200_000  # in a matching
MOST_PAIRS = 100_000_000  # with weights or unequal sizes: points of one cloud times points of the other
_MOST_COPIES = 16  # a cloud whose size divides the other's is repeated up to so often, and then matched
_EXACT, _NEARLY_EXACT = 1e-12, 1e-8  # the gap that "exact" aims for, and the one that float64 must reach
_TRIES = 100


class Plan(NamedTuple):
    """Each piece moves ``mass`` from a point of x to a point of y. No plan is cheaper than ``lower_bound``."""

    x_point: np.ndarray
    y_point: np.ndarray
    mass: np.ndarray
    distance: float
    lower_bound: float


class Assignment(NamedTuple):
    """An auction that passed its cutoff may have no ``partners``, and an infinite ``distance``."""

    partners: np.ndarray
    distance: float
    lower_bound: float


def _lengths(gaps: np.ndarray) -> np.ndarray:
    unit = np.abs(gaps).max() or 1.0
    return unit * np.sqrt(np.square(gaps / unit).sum(1))


def _power_mean(lengths: np.ndarray, mass: np.ndarray | float, p: float) -> float:
    unit = lengths.max() or 1.0
    return float(unit * np.sum(mass * (lengths / unit) ** p) ** (1 / p))


def _uncertified(distance: float, lower_bound: float) -> BoswError:
    return BoswError(
        f"float64 cannot narrow this transport down further than from {lower_bound:.9g} to {distance:.9g}. "
        "Use a smaller p or a larger tolerance."
    )


def in_tree_order(cloud: np.ndarray) -> np.ndarray:
    """The order in which :func:`assign` takes a cloud's points."""
    from bosw_lightning.core.kernels.blocks import tree_order

    return tree_order(cloud, 4)


def assign(x: np.ndarray, y: np.ndarray, p: float, tolerance: float, cutoff: float = math.inf) -> Assignment:
    """Match two float64 clouds that are in tree order and measure about 1. It gives up once past ``cutoff``.

    The auction starts in float32, and goes on in float64 if rounding keeps the bound away. Where the costs turn out far
    smaller than its prices, as with outliers or a high p, it starts again in the unit of the longest matched distance.
    """
    from bosw_lightning.core.kernels.auction import needs_new_unit, run_auction

    n, unit, step = len(x), 1.0, 0.0
    prices, centre = np.zeros(n + 16, np.float32), y[n // 2]
    goal = math.expm1(min(p * math.log1p(max(0.98 * tolerance, _EXACT)), 30))
    for _ in range(_TRIES):
        limit = cutoff / unit if p == 1 else math.inf
        partners, outcome, blur = run_auction(x, y, centre, (p, unit**-2), prices, step, (goal, limit))
        lower = max(unit * max(outcome.lower, 0.0) ** (1 / p) - blur, 0.0)
        if not len(partners):
            return Assignment(partners, math.inf, lower)
        lengths = _lengths(x - y[partners])
        distance = _power_mean(lengths, 1 / n, p)
        if distance <= (1 + max(tolerance, _EXACT)) * lower or lower > cutoff:
            break
        longest, is_wide = max(lengths.max(), 1e-150), prices.dtype == np.float64
        if needs_new_unit(outcome.upper, outcome.span, n) and longest != unit:
            stays_narrow = not is_wide and blur < tolerance * distance / 100 and longest > 1e-4
            prices, unit, step = np.zeros(n + 16, np.float32 if stays_narrow else np.float64), longest, 0.1
        elif not is_wide:
            prices, step = prices.astype(np.float64), outcome.step
        else:
            break
        if prices.dtype == np.float64:  # differences are then exact as they are
            centre = np.zeros_like(centre)
    if lower <= cutoff and distance > (1 + max(tolerance, _NEARLY_EXACT)) * lower:
        raise _uncertified(distance, lower)
    return Assignment(partners, distance, min(lower, distance))


def _matched(x: np.ndarray, y: np.ndarray, p: float, tolerance: float) -> Plan:
    """For sizes of which one divides the other."""
    n = max(len(x), len(y))
    if n > MOST_POINTS:
        raise BoswError(f"a matching of {n:,} points is past the limit of {MOST_POINTS:,}. Thin the clouds.")
    rows, columns, mass = np.arange(n) % len(x), np.arange(n) % len(y), np.full(n, 1 / n)
    if x.shape[1] == 1:  # on a line, sorting is optimal
        rows, columns = rows[x[rows, 0].argsort()], columns[y[columns, 0].argsort()]
        distance = _power_mean(_lengths(x[rows] - y[columns]), mass, p)
        return Plan(rows, columns, mass, distance, distance)
    extent = max(np.abs(cloud / 2 - y[0] / 2).max() for cloud in (x, y))
    unit = math.ldexp(1.0, math.frexp(extent)[1])  # a power of two, which rounds nothing
    x, y = x / unit, y / unit
    rows, columns = rows[in_tree_order(x[rows])], columns[in_tree_order(y[columns])]
    partners, distance, lower_bound = assign(x[rows], y[columns], p, tolerance)
    return Plan(rows, columns[partners], mass, unit * distance, unit * lower_bound)


def _by_simplex(x: np.ndarray, y: np.ndarray, p: float, a: np.ndarray, b: np.ndarray) -> Plan:
    """POT's solver, for masses ``a`` and ``b`` of one sum.

    It overlooks costs far below the largest. So distances are capped at a reach, which keeps the bound true, and the
    reach follows the longest distance that the plan uses until the bound meets the plan's cost.
    """
    import ot
    from scipy.spatial.distance import cdist

    if len(x) * len(y) > MOST_PAIRS:
        raise BoswError(
            f"exact transport between {len(x):,} and {len(y):,} points is past the limit of {MOST_PAIRS:,} pairs. "
            "Thin the clouds, or give them one size and no weights."
        )
    unit = math.ldexp(1.0, math.frexp(max(np.abs(x).max(), np.abs(y).max()))[1] - 1)
    distances, whole = cdist(x / unit, y / unit), a.sum()
    reach, too_short, lower = distances.max() or 1.0, 0.0, 0.0
    for _ in range(_TRIES):
        costs = np.minimum(distances / reach, 1.0) ** p
        with warnings.catch_warnings(action="ignore"):  # the bound shows whether it converged
            flows, duals = ot.emd(a, b, costs, numItermax=2_000_000_000, log=True, check_marginals=False)
        rows, columns = np.nonzero(flows > 1e-13 * np.minimum(a.max(), b.max()))  # less is rounding
        mass, lengths = flows[rows, columns] / whole, distances[rows, columns]
        distance = _power_mean(lengths, mass, p)
        costs -= duals["v"]
        bound = (a @ costs.min(1) + b @ duals["v"]) / whole - 1e-15 * np.abs(duals["v"]).max()
        lower = max(lower, reach * max(bound, 0.0) ** (1 / p))
        if distance <= (1 + _NEARLY_EXACT) * lower:
            return Plan(rows, columns, mass, unit * distance, unit * min(lower, distance))
        if lengths.max() > reach:
            too_short, reach = reach, reach * 10 ** (1 / p)
        elif (shorter := max(lengths.max(), too_short) * 10 ** (1 / p)) < reach:
            reach = shorter
        else:
            break
    raise _uncertified(unit * distance, unit * lower)


def is_matched(n: int, m: int) -> bool:
    """Whether clouds of these sizes get the auction, and not POT's far slower solver."""
    return max(n, m) % min(n, m) == 0 and max(n, m) <= _MOST_COPIES * min(n, m)


def best_plan(
    x: np.ndarray,
    y: np.ndarray,
    p: float,
    tolerance: float,
    x_weights: np.ndarray | None = None,
    y_weights: np.ndarray | None = None,
) -> Plan:
    """The plan for W_p between float64 clouds. A cloud that is not finite gets one piece, and NaN for its distance."""
    a = np.ones(len(x)) if x_weights is None else x_weights
    b = np.ones(len(y)) if y_weights is None else y_weights
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    x, y, a, b = x[rows], y[columns], a[rows], b[columns]
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return Plan(rows[:1], columns[:1], np.array([math.nan]), math.nan, math.nan)
    if np.ptp(a) == np.ptp(b) == 0 and is_matched(len(x), len(y)):
        plan = _matched(x, y, p, tolerance)
    else:
        plan = _by_simplex(x, y, p, a * b.sum(), b * a.sum())  # whole weights stay whole, so no flow is rounded
    return plan._replace(x_point=rows[plan.x_point], y_point=columns[plan.y_point])
