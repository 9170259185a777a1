"""The nearest neighbours of each point of one cloud in another, and the Chamfer distance, for arrays."""

from typing import NamedTuple

import numpy as np

from .arguments import pair_at
from .clouds import Pair
from .machine import on_threads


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


def nearest_in_batch(x: np.ndarray, y: np.ndarray, one_way: bool = False) -> list[Nearest]:
    """For clouds (B, n, d) and (B, m, d) of one type: from x to y, (B, n); and the other way."""
    from .kernels.nearest import nearest_both_ways

    ways = [Nearest(np.empty(cloud.shape[:2], x.dtype), np.empty(cloud.shape[:2], np.int64)) for cloud in (x, y)]

    def search(pair: int) -> None:
        answers = [k_nearest(x[pair], y[pair], 1)] if one_way else nearest_both_ways(x[pair], y[pair])
        for way, (distances, indices) in zip(ways, answers):
            way.distances[pair] = distances.ravel()
            way.indices[pair] = indices.ravel()

    on_threads(search, range(len(x)))
    return ways[:1] if one_way else ways


def _counted(cloud: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return cloud if weights is None else cloud[weights > 0]


def k_nearest_in_batch(pair: Pair, k: int) -> Nearest:
    """(B, n, k) each, for a flattened pair. Padding comes last, and gets 0 and -1. A pair with NaN gets NaN."""
    shape = (*pair.x.shape[:2], k)
    nearest = Nearest(np.zeros(shape, pair.x.dtype), np.full(shape, -1))

    def search(number: int) -> None:
        x, y, x_weights, y_weights = pair_at(pair, number)
        x = _counted(x, x_weights)
        y = _counted(y, y_weights)
        answer = k_nearest(x, y, k) if np.isfinite(x).all() and np.isfinite(y).all() else (np.nan, -1)
        nearest.distances[number, : len(x)], nearest.indices[number, : len(x)] = answer

    on_threads(search, range(len(pair.x)))
    return nearest


def chamfer_distances(pair: Pair, one_way: bool) -> np.ndarray:
    """(B,), for a flattened pair."""

    def distance(number: int) -> float:
        x, y, *weights = pair_at(pair, number)
        clouds = list(map(_counted, (x, y), weights))
        if not all(np.isfinite(cloud).all() for cloud in clouds):
            return np.nan
        ways = nearest_in_batch(clouds[0][None], clouds[1][None], one_way)
        squares = [np.square(way.distances[0], dtype=np.float64) for way in ways]
        return sum(
            np.average(costs, weights=None if each is None else each[each > 0]) for costs, each in zip(squares, weights)
        )

    return np.array(on_threads(distance, range(len(pair.x))))
