"""Scores that need no slicing: exact optimal transport, and nearest neighbours."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from .._support.errors import BoswError

MOST_PAIRS = 100_000_000  # points of one cloud times points of the other


def _plan(x: np.ndarray, y: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances that the plan for cost ``distance ** p`` moves mass over, and those masses."""
    import ot
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if len(x) * len(y) > MOST_PAIRS:
        raise BoswError(
            f"exact transport between {len(x):,} and {len(y):,} points is past the limit of {MOST_PAIRS:,} pairs. "
            "Thin the clouds, or use the sliced distance alone."
        )
    distances = cdist(x, y)
    if not np.isfinite(distances).all():
        return np.array([np.nan]), np.ones(1)
    costs = (distances / (distances.max() or 1)) ** p
    if len(x) == len(y) and len(np.unique(costs.argmin(1))) > len(x) / 2:
        # Most points have a nearest neighbour of their own. There, an assignment solver is up to ten times as fast.
        return distances[linear_sum_assignment(costs)], ot.unif(len(x))
    plan, report = ot.emd(ot.unif(len(x)), ot.unif(len(y)), costs, numItermax=2_000_000_000, log=True)
    if report["result_code"] != 1:  # POT would return a wrong value with only a warning
        raise BoswError(f"exact transport did not converge ({report['warning']}). Thin the clouds.")
    used = plan > 0
    return distances[used], plan[used]


def wasserstein(x: np.ndarray, y: np.ndarray, p: float = 2.0) -> float:
    distances, masses = _plan(x, y, p)
    unit = distances.max() or 1
    return float(unit * (masses @ (distances / unit) ** p) ** (1 / p))


def matched_distances(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The root mean square (W2) and the mean of the distances, in the matching that is optimal for their squares."""
    distances, masses = _plan(x, y, 2)
    return float(np.sqrt(masses @ distances**2)), float(masses @ distances)


def nearest_distances(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Chamfer, as the sum of the two mean squares, and the farthest that any point is from the other cloud."""
    from scipy.spatial import KDTree

    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return np.nan, np.nan
    there, back = KDTree(y).query(x)[0], KDTree(x).query(y)[0]
    return float((there**2).mean() + (back**2).mean()), float(max(there.max(), back.max()))


def for_each_pair(score: Callable[[np.ndarray, np.ndarray], tuple[float, float]], x: Tensor, y: Tensor) -> Tensor:
    """(batch, 2) scores, on as many threads as torch uses. POT and SciPy release the GIL."""
    xs, ys = (clouds.detach().cpu().double().numpy() for clouds in (x, y))
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return torch.tensor(list(pool.map(score, xs, ys)), dtype=torch.float64).reshape(-1, 2)
