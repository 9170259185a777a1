"""The nearest neighbours of each point of one cloud in another."""

from typing import NamedTuple

import numpy as np


class Nearest(NamedTuple):
    """For each point: how far its nearest points or its nearest triangle are, and which those are."""

    distances: np.ndarray
    indices: np.ndarray


def k_nearest(x: np.ndarray, y: np.ndarray, k: int, slack: float = 0.0) -> Nearest:
    """(n, k) each, nearest first. With ``slack``, a neighbour may be that share farther than the true one."""
    if k == 1 and len(x):
        from .kernels.boxes import tree_of
        from .kernels.nearest import nearest_points

        dtype = np.promote_types(x.dtype, y.dtype)
        distances, indices = nearest_points(tree_of(x.astype(dtype, copy=False)), tree_of(y.astype(dtype, copy=False)))
        return Nearest(distances[:, None], indices[:, None])
    from scipy.spatial import KDTree

    return Nearest(*KDTree(y).query(x, range(1, k + 1), eps=slack))
