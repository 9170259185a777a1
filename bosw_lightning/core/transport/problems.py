"""From a problem to its plan. This is the one place that picks the method.

============================================  =====================================================
points on a line                              sorting
equal sizes, no weights, few dimensions       the auction; the simplex if that cannot certify
other points in few dimensions                the simplex, on costs that are worked out as needed
points in many dimensions                     the simplex, on costs from one matmul
a matrix                                      the simplex
============================================  =====================================================
"""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bosw_lightning.core.clouds import NotFinite, cloud_pair, for_kernels, real_array
from bosw_lightning.core.errors import BoswError, require_number
from bosw_lightning.core.kernels.blocks import tree_order
from bosw_lightning.core.machine import hearing_signals

from .auction import Auction
from .costs import RUN, Costs, MatrixCosts, PartialCosts, Places, PointCosts, ProductCosts, extent_of
from .limits import require_solvable
from .line import solve_on_line
from .plan import Plan, Potentials
from .repeats import has_many_repeats, repeats_in
from .simplex import solve_by_simplex
from .solution import Solution

_FEW_DIMENSIONS = 6
_AUCTION_DIMENSIONS = 24
_SMALL_ENTRIES = 5000  # so few costs are all worked out sooner than the points are put in order
_MOST_ENTRIES = 1 << 27  # of a matrix that we make: up to 2.7 GB, with the lengths beside it
_SAFE_EXTENTS = 2.0**-100, 2.0**100  # between these, no square of a length leaves the range of float64
_LOPSIDED = 2  # rows per column, below whose inverse the two swap, since scans add pairs by the row


def masses_of(name: str, weights: ArrayLike | None, count: int) -> np.ndarray:
    """Scaled by a power of two, so that whole numbers keep their exact ratios."""
    if weights is None:
        return np.ones(count)
    masses = real_array(name, weights).astype(np.float64, copy=False)
    if masses.shape != (count,):
        raise BoswError(f"{name} has shape {masses.shape}, where ({count},) is needed. Give a weight for each point.")
    largest = masses.max()
    if not (masses.min() >= 0 and 0 < largest < math.inf):
        raise BoswError(f"{name} must be finite and not negative, and not all zero.")
    return np.ldexp(masses, 1 - math.frexp(largest)[1])


def _require_settings(tolerance: float, mass: float) -> None:
    require_number("tolerance", tolerance, 0)
    require_number("mass", mass, 0, 1, strict=True)


def _counted(masses: np.ndarray) -> Places:
    return slice(None) if masses.all() else masses.nonzero()[0]


def _in_place(places: Places, found: np.ndarray) -> np.ndarray:
    return found if isinstance(places, slice) else places[found]


def _by_simplex(costs: Costs, a: np.ndarray, b: np.ndarray, tolerance: float, mass: float, most: float) -> Solution:
    """``a`` and ``b`` have one sum. The solution's distance is that of the moved mass, scaled to 1."""
    if _LOPSIDED * len(a) < len(b):
        swapped = _by_simplex(costs.transposed(), b, a, tolerance, mass, most)
        final = costs if costs.reach == swapped.unit else costs.with_reach(swapped.unit)
        values = final.transposed().scan(swapped.prices, 1).values[:, 0]
        prices = -np.minimum(values, swapped.ceiling)
        ceiling = -swapped.prices.min() if mass < 1 else math.inf
        return swapped._replace(rows=swapped.columns, columns=swapped.rows, prices=prices, ceiling=ceiling)
    if mass == 1:
        return solve_by_simplex(costs, a, b, tolerance, most)

    spare = (1 - mass) * a.sum()
    partial = PartialCosts(costs, len(a), len(b))
    found = solve_by_simplex(partial, np.append(a, spare), np.append(b, spare), tolerance, most)
    is_moved = (found.rows < len(a)) & (found.columns < len(b))
    rescale = ((2 - mass) / mass) ** (1 / costs.p)  # from the mean over all mass, which the spare is part of
    return Solution(
        found.rows[is_moved],
        found.columns[is_moved],
        found.mass[is_moved] * (2 - mass),
        found.distance * rescale,
        found.lower_bound * rescale,
        found.prices[:-1],
        found.unit,
        found.prices[-1],
    )


def _with_repeats_merged(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, solve: Callable[..., Solution]
) -> Solution:
    in_x = repeats_in(x)
    in_y = repeats_in(y)
    merged = solve(x[in_x.firsts], y[in_y.firsts], in_x.summed(a), in_y.summed(b))
    total = a.sum()
    flows = merged.mass * total
    whole = flows.round()
    flows = np.where(np.abs(flows - whole) < 1e-15 * flows, whole, flows)  # so that a matching stays one to one
    pieces, rows, flows = in_x.shared_out(merged.rows, flows, a)
    pieces, columns, flows = in_y.shared_out(merged.columns[pieces], flows, b)
    prices = in_y.spread(merged.prices)
    return merged._replace(rows=rows[pieces], columns=columns, mass=flows / total, prices=prices, known_costs=None)


def _between_distinct(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, p: float, tolerance: float, mass: float, extent: float
) -> Solution:
    dim = x.shape[1]
    diameter = 2 * extent * math.sqrt(dim)
    is_matching = mass == 1 and len(x) == len(y) and a.min() == a.max() and b.min() == b.max()
    fits = len(x) * len(y) <= _MOST_ENTRIES
    has_many_dimensions = dim > (_AUCTION_DIMENSIONS if is_matching else _FEW_DIMENSIONS)
    is_small = len(x) * len(y) <= _SMALL_ENTRIES
    if (has_many_dimensions and fits) or (is_small and not is_matching):
        costs = ProductCosts.between(x, y, p, diameter, extent)
        solution = _by_simplex(costs, a, b, tolerance, mass, math.inf)
        are_worth_keeping = solution.unit == costs.reach and len(x) * len(y) < x.size + y.size
        return solution._replace(known_costs=costs.bounds.matrix) if are_worth_keeping else solution

    x = x.astype(np.float64, copy=False)
    y = y.astype(np.float64, copy=False)
    x_order = tree_order(x, RUN).astype(np.int64)
    y_order = tree_order(y, RUN).astype(np.int64)
    x = x[x_order]
    y = y[y_order]
    found = _by_auction(x, y, p, tolerance) if is_matching else None
    if found is None:
        found = _by_simplex(PointCosts(x, y, p, diameter), a[x_order], b[y_order], tolerance, mass, math.inf)
    prices = np.empty(len(y))
    prices[y_order] = found.prices
    return found._replace(rows=x_order[found.rows], columns=y_order[found.columns], prices=prices)


def _by_auction(x: np.ndarray, y: np.ndarray, p: float, tolerance: float) -> Solution | None:
    size = power_of_two_above(max(np.abs(x - y[0]).max(), np.abs(y - y[0]).max()))
    found = Auction(x / size, y / size, p, tolerance).solve()
    return found and _scaled(found, size)


def power_of_two_above(size: float) -> float:
    """A unit by which dividing rounds nothing."""
    return math.ldexp(1.0, min(math.frexp(size)[1], sys.float_info.max_exp - 1))


def _scaled(found: Solution, size: float) -> Solution:
    return found._replace(distance=found.distance * size, lower_bound=found.lower_bound * size, unit=found.unit * size)


def _between(
    x: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, p: float, tolerance: float, mass: float
) -> Solution:
    """For points of some weight."""
    require_solvable(len(x), len(y))
    extent = extent_of(x, y)
    if not math.isfinite(extent):
        raise NotFinite("x or y holds NaN or infinity. Drop those points, or give them a weight of 0.")
    if not _SAFE_EXTENTS[0] < extent < _SAFE_EXTENTS[1]:
        size = power_of_two_above(extent)
        return _scaled(_between(x / np.float64(size), y / np.float64(size), a, b, p, tolerance, mass), size)

    supply = a * b.sum()  # whole weights stay whole, so no flow is rounded
    demand = b * a.sum()
    if x.shape[1] == 1 and mass == 1:
        return solve_on_line(x[:, 0].astype(np.float64), y[:, 0].astype(np.float64), supply, demand, p)
    solve = partial(_between_distinct, p=p, tolerance=tolerance, mass=mass, extent=extent)
    if len(x) * len(y) > _SMALL_ENTRIES and (has_many_repeats(x) or has_many_repeats(y)):
        return _with_repeats_merged(x, y, supply, demand, solve)
    return solve(x, y, supply, demand)


def _potentials(costs: Costs, columns: Places, found: Solution) -> Potentials:
    """The highest that the prices of the counted columns allow, for all rows and then for all columns."""
    prices = np.asarray(found.prices, np.float64)
    f = np.minimum(_least(costs.part(slice(None), columns), prices), found.ceiling)
    g = _least(costs.transposed(), -f)
    return f, g if found.ceiling == math.inf else np.minimum(g, -prices.min())


def _potentials_of_points(x: np.ndarray, y: np.ndarray, p: float, columns: Places, found: Solution) -> Potentials:
    x, y = (np.nan_to_num(cloud / np.float64(found.unit), posinf=0, neginf=0) for cloud in (x, y))
    return _potentials(PointCosts(x, y, p, 1.0), columns, found)


def _least(costs: Costs, prices: np.ndarray) -> np.ndarray:
    """Each row's least cost plus price. A row with only forbidden pairs gets that of the cap."""
    values = costs.scan_uncapped(prices, 1).values[:, 0]
    return np.where(values < math.inf, values, 1 + prices.min())


@hearing_signals()
def plan_between(
    x: ArrayLike,
    y: ArrayLike,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_weights: ArrayLike | None = None,
    y_weights: ArrayLike | None = None,
    mass: float = 1.0,
) -> Plan:
    """``optimal_transport``, for arrays."""
    require_number("p", p, 1)
    _require_settings(tolerance, mass)
    first, second = cloud_pair(x, y)
    a = masses_of("x_weights", x_weights, len(first))
    b = masses_of("y_weights", y_weights, len(second))
    rows = _counted(a)
    columns = _counted(b)
    found = _between(first[rows], second[columns], a[rows], b[columns], float(p), float(tolerance), float(mass))

    # Potentials are worked out only if asked for. By then, an optimiser may have moved the caller's points in place.
    if found.known_costs is not None and found.known_costs.shape == (len(a), len(b)):
        potentials = partial(_potentials, MatrixCosts(found.known_costs, 1.0), columns, found)
    else:
        potentials = partial(_potentials_of_points, first.copy(), second.copy(), float(p), columns, found)
    pieces = _in_place(rows, found.rows), _in_place(columns, found.columns), found.mass
    return Plan(found.distance, found.lower_bound, *pieces, (len(a), len(b)), potentials, found.unit, float(p))


def _floor_and_span(matrix: np.ndarray) -> tuple[float, float]:
    """What to take off every cost, which changes no plan, and the highest finite cost that is then left.

    The simplex needs costs of at least 0. Costs such as 1e9 + 0.1 and 1e9 + 0.2 would also look alike to it.
    """
    lowest = float(matrix.min())
    if lowest == math.inf:
        return 0.0, 0.0
    highest = float(matrix.max())
    if highest == math.inf:
        highest = float(matrix.max(where=matrix < math.inf, initial=lowest))
    floor = 0.0 if 0 <= lowest <= highest / 2 else lowest
    return floor, highest - floor


@hearing_signals()
def plan_for_matrix(
    cost: ArrayLike,
    x_weights: ArrayLike | None = None,
    y_weights: ArrayLike | None = None,
    *,
    tolerance: float = 0.0,
    mass: float = 1.0,
) -> Plan:
    """``solve_transport``, for arrays."""
    _require_settings(tolerance, mass)
    matrix = for_kernels(real_array("cost", cost), np.float64)
    if matrix.ndim != 2 or not matrix.size:
        raise BoswError(f"cost must be a matrix (n, m) that is not empty; its shape is {matrix.shape}.")
    a = masses_of("x_weights", x_weights, matrix.shape[0])
    b = masses_of("y_weights", y_weights, matrix.shape[1])
    rows = _counted(a)
    columns = _counted(b)
    if not matrix.min() > -math.inf:
        raise BoswError("cost holds NaN or minus infinity. Give each pair a number, or infinity to forbid it.")

    floor, span = _floor_and_span(matrix[rows][:, columns])

    # A way around one forbidden pair takes at most this many others, so a higher cap never pays.
    reach = 2 * span or 1.0
    most_reach = reach * min(matrix.shape)
    whole = MatrixCosts(matrix - floor if floor else matrix, reach)
    supply = a[rows] * b.sum()
    demand = b[columns] * a.sum()
    found = _by_simplex(whole.part(rows, columns), supply, demand, 0.0 if floor else tolerance, mass, most_reach)

    f, g = _potentials(whole.with_reach(found.unit), columns, found)
    potentials = f + floor / found.unit, g
    pieces = _in_place(rows, found.rows), _in_place(columns, found.columns), found.mass
    total = float(matrix[pieces[0], pieces[1]] @ found.mass)
    lower_bound = total - mass * (found.distance - found.lower_bound)
    return Plan(total, lower_bound, *pieces, (len(a), len(b)), potentials, found.unit, 1.0)
