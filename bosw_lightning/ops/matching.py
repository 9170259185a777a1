"""Exact optimal transport between two clouds, on the CPU."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from .._support.errors import BoswError

MOST_PAIRS = 100_000_000  # points of one cloud times points of the other
Result = TypeVar("Result")


class Matching(NamedTuple):
    """Each piece of the plan moves ``mass`` over ``distance``, from a point of x to a point of y."""

    x_point: np.ndarray
    y_point: np.ndarray
    mass: np.ndarray
    distance: np.ndarray


def optimal_matching(
    x: np.ndarray, y: np.ndarray, p: float, x_weights: np.ndarray | None = None, y_weights: np.ndarray | None = None
) -> Matching:
    """The plan for the cost ``distance ** p``. A cloud that is not finite gets one piece, of distance NaN."""
    import ot
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if len(x) * len(y) > MOST_PAIRS:
        raise BoswError(
            f"exact transport between {len(x):,} and {len(y):,} points is past the limit of {MOST_PAIRS:,} pairs. "
            "Thin the clouds, or use the sliced distance alone."
        )
    a, b = (np.ones(len(cloud)) if w is None else w for cloud, w in ((x, x_weights), (y, y_weights)))
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    a, b, distances = a[rows] / a.sum(), b[columns] / b.sum(), cdist(x[rows], y[columns])
    if not np.isfinite(distances).all():
        return Matching(rows[:1], columns[:1], np.array([np.nan]), np.array([np.nan]))
    costs = (distances / (distances.max() or 1)) ** p
    if len(a) == len(b) and np.ptp(a) == np.ptp(b) == 0 and len(np.unique(costs.argmin(1))) > len(a) / 2:
        # Most points have a nearest neighbour of their own. There, an assignment solver is up to ten times as fast.
        i, j = linear_sum_assignment(costs)
        return Matching(rows[i], columns[j], a, distances[i, j])
    plan, report = ot.emd(a, b, costs, numItermax=2_000_000_000, log=True)
    if report["result_code"] != 1:  # POT would return a wrong value with only a warning
        raise BoswError(f"exact transport did not converge ({report['warning']}). Thin the clouds.")
    i, j = np.nonzero(plan)
    return Matching(rows[i], columns[j], plan[i, j], distances[i, j])


def on_threads(work: Callable[..., Result], *arguments: Iterable, threads: int | None = None) -> list[Result]:
    """``map``, by default on as many threads as torch uses. POT and SciPy release the GIL."""
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(threads or torch.get_num_threads()) as pool:
        return list(pool.map(work, *arguments))
