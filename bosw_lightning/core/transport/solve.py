"""From a problem between clouds to its checked solution. ``methods_for`` is the one place that picks a solver."""

import enum
import math
from dataclasses import replace

import numpy as np

from bosw_lightning.core.clouds import NotFinite
from bosw_lightning.core.errors import BoswError

from .auction import Auction, power_of_two_above
from .caps import solve_with
from .certificate import require_proved
from .costs import Costs, PartialCosts
from .limits import FEW_DIMENSIONS, MOST_EXACT, refusal_of
from .line import solve_on_line
from .point_costs import Cloud, PointCosts, StoredCosts
from .problem import Problem, with_spare
from .repeats import repeats_in, shared_out
from .scaling import CostScaling
from .simplex import Simplex
from .solution import Arcs, Solution

_TINY_ARCS = 5000  # so few costs are all worked out sooner than the points are put in order
_STORED_ARCS_PER_DIMENSION = 1 << 15
_MOST_STORED_ARCS = 1 << 24  # 340 MB
_AUCTION_DIMENSIONS = 24
_FINE = 1e-5  # at a smaller tolerance, cost scaling needs so many rounds that it wins only later
_SAFE_EXTENTS = 2.0**-100, 2.0**100  # between these, no square of a length leaves the range of float64
_LOPSIDED = 2  # rows per column, below whose inverse the two swap, since scans add arcs by the row


class Method(enum.Enum):
    SORTING = enum.auto()
    AUCTION = enum.auto()
    SIMPLEX = enum.auto()
    SIMPLEX_ON_STORED_COSTS = enum.auto()
    COST_SCALING = enum.auto()


def methods_for(problem: Problem, tolerance: float) -> list[Method]:
    """The fastest, and those that follow if it cannot prove its plan. ``benchmarks/solvers.py`` compares them."""
    if problem.dim == 1 and problem.mass == 1:
        return [Method.SORTING]
    points = max(len(problem.a), len(problem.b))
    has_few_dimensions = problem.dim <= FEW_DIMENSIONS
    if tolerance < _FINE:
        most_bidders, most_for_simplex = 16_384, 25_000
    else:
        most_bidders, most_for_simplex = (8192, 5000) if has_few_dimensions else (4096, 12_000)
    most_stored = _TINY_ARCS if has_few_dimensions else min(problem.dim * _STORED_ARCS_PER_DIMENSION, _MOST_STORED_ARCS)
    may_bid = problem.is_matching and problem.dim <= _AUCTION_DIMENSIONS and points <= most_bidders
    methods = [Method.AUCTION] if may_bid else []
    if problem.arcs <= most_stored:
        return [*methods, Method.SIMPLEX_ON_STORED_COSTS]
    if points > most_for_simplex:
        methods.append(Method.COST_SCALING)
    return [*methods, Method.SIMPLEX] if points <= MOST_EXACT else methods


def _on_costs(problem: Problem, costs: Costs, method: Method, tolerance: float) -> Solution:
    solver = CostScaling if method is Method.COST_SCALING else Simplex
    if problem.mass == 1:
        return solve_with(solver, costs, problem.a, problem.b, tolerance)
    costs = PartialCosts(costs, len(problem.a), len(problem.b))
    a, b = (with_spare(masses, problem.mass) for masses in (problem.a, problem.b))
    return solve_with(solver, costs, a, b, tolerance).without_spares(problem.mass, problem.p)


def solve_by(method: Method, problem: Problem, tolerance: float, cutoff: float = math.inf) -> Solution | None:
    """None if an auction gives up."""
    x, y, p = problem.x, problem.y, problem.p
    if method is Method.SORTING:
        starts, ends = (cloud.points[:, 0].astype(np.float64) for cloud in (x, y))
        return solve_on_line(starts, ends, problem.a, problem.b, p)
    if method is Method.SIMPLEX_ON_STORED_COSTS:
        return _on_costs(problem, StoredCosts.between(x.points, y.points, p, problem.diameter), method, tolerance)

    if method is Method.AUCTION:
        solution = Auction(x.ordered, y.ordered, p, tolerance).solve(cutoff)
    else:
        ordered = Problem(x.ordered, y.ordered, problem.a[x.order], problem.b[y.order], p, problem.mass)
        solution = _on_costs(ordered, PointCosts(ordered.x, ordered.y, p, problem.diameter), method, tolerance)
    if solution is None or solution.lower_bound > cutoff:
        return solution
    rows, columns, mass = solution.arcs
    f, g = np.empty(len(x.order)), np.empty(len(y.order))
    f[x.order], g[y.order] = solution.potentials[:2]
    potentials = solution.potentials._replace(f=f, g=g)
    return solution._replace(arcs=Arcs(x.order[rows], y.order[columns], mass), potentials=potentials)


def _between_distinct(problem: Problem, tolerance: float, cutoff: float) -> Solution:
    if _LOPSIDED * len(problem.a) < len(problem.b):
        return _between_distinct(problem.transposed(), tolerance, cutoff).transposed()
    for method in methods_for(problem, tolerance):
        solution = solve_by(method, problem, tolerance, cutoff)
        if solution and (solution.is_proved(tolerance) or solution.lower_bound > cutoff):
            break
    assert solution is not None
    return solution


def _with_repeats_merged(problem: Problem, tolerance: float) -> Solution:
    rows = repeats_in(problem.x.points)
    columns = repeats_in(problem.y.points)
    x = Cloud(problem.x.points[rows.firsts])
    y = Cloud(problem.y.points[columns.firsts])
    merged = replace(problem, x=x, y=y, a=rows.summed(problem.a), b=columns.summed(problem.b))
    solution = _between_distinct(merged, tolerance, math.inf)
    total = problem.a.sum()
    flows = solution.arcs.mass * total
    whole = flows.round()
    flows = np.where(np.abs(flows - whole) < 1e-15 * flows, whole, flows)  # so that a matching stays one to one
    arcs = shared_out(solution.arcs._replace(mass=flows), rows, columns, problem.a, problem.b)
    potentials = solution.potentials._replace(
        f=rows.spread(solution.potentials.f), g=columns.spread(solution.potentials.g)
    )
    return solution._replace(arcs=arcs._replace(mass=arcs.mass / total), potentials=potentials)


def solve(problem: Problem, tolerance: float, cutoff: float = math.inf) -> Solution:
    """Proved to the tolerance, or refused. It may end early, with only a lower bound that is past the ``cutoff``."""
    if refusal := refusal_of(len(problem.a), len(problem.b), problem.dim, tolerance):
        raise BoswError(refusal)
    if not math.isfinite(problem.extent):
        raise NotFinite("x or y holds NaN or infinity. Drop those points, or give them a weight of 0.")
    if not _SAFE_EXTENTS[0] < problem.extent < _SAFE_EXTENTS[1]:
        size = power_of_two_above(problem.extent)
        x, y = (Cloud(cloud.points / np.float64(size)) for cloud in (problem.x, problem.y))
        return solve(replace(problem, x=x, y=y), tolerance, cutoff / size).scaled(size)
    if problem.arcs > _TINY_ARCS and problem.dim > 1 and (problem.x.has_many_repeats or problem.y.has_many_repeats):
        solution = _with_repeats_merged(problem, tolerance)
    else:
        solution = _between_distinct(problem, tolerance, cutoff)
    if solution.lower_bound <= cutoff:
        require_proved(solution, problem.p, tolerance)
    return solution
