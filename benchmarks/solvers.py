"""Times each solver of transport on the same problems, on one thread, to show where it wins.

python benchmarks/solvers.py [--tolerance 0.001] [--sizes 500 2000 8000 32000]
"""

import argparse
import itertools

import numpy as np
import torch
from large_transport import clusters, two_shapes
from measure import print_table, timed
from threadpoolctl import threadpool_limits

from bosw_lightning.core.transport.point_costs import Cloud
from bosw_lightning.core.transport.problem import Problem
from bosw_lightning.core.transport.solve import Method, methods_for, solve_by

SOLVERS = [method for method in Method if method is not Method.SORTING]
MOST_STORED = 8000
MOST_IN_MANY_DIMENSIONS = 16_000


def problem_of(n, dim, has_weights):
    x, y, a, b = two_shapes(n, n)
    x, y = (x, y) if dim == 3 else clusters(n, n, dim)
    masses = (a / a.sum(), b / b.sum()) if has_weights else np.ones((2, n))
    return Problem(Cloud(x), Cloud(y), *masses, p=2.0)


def milliseconds(method, problem, tolerance):
    if method is Method.AUCTION and not problem.is_matching:
        return ""
    if method is Method.SIMPLEX_ON_STORED_COSTS and len(problem.a) > MOST_STORED:
        return ""
    seconds, solution = timed(solve_by, method, problem, tolerance)
    return 1000 * seconds if solution and solution.is_proved(tolerance) else "unproved"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000, 8000, 32_000])
    options = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    rows = []
    for dim, has_weights in itertools.product((3, 40), (False, True)):
        for method in SOLVERS:  # not timed: compiling
            milliseconds(method, problem_of(400, dim, has_weights), options.tolerance)
        for n in (size for size in options.sizes if dim == 3 or size <= MOST_IN_MANY_DIMENSIONS):
            problem = problem_of(n, dim, has_weights)
            times = [milliseconds(method, problem, options.tolerance) for method in SOLVERS]
            rows.append([n, dim, has_weights, *times, methods_for(problem, options.tolerance)[0].name.lower()])
    print_table(["points", "d", "weights", *(f"{method.name.lower()}, ms" for method in SOLVERS), "chosen"], rows)


if __name__ == "__main__":
    main()
