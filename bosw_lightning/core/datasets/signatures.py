"""Recognises a shape again: under another name, with its rows in another order, moved, scaled, or rounded.

A cloud's *signature* is its number of points, and the means of a few waves over it, once it is centred and scaled.
The means are given in units of their sampling noise. So two samples of one surface differ by about 1 in each, and a
copy that was saved with fewer digits differs by far less.
"""

import functools
import math

import numpy as np

_WAVES = 8
SIGNATURE_WIDTH = 1 + _WAVES
_TOLERANCE = 0.04  # of each number. A copy of a cloud in the unit ball passes with three decimals.
_LEAST_POINTS = 1024  # fewer count as so many, or a box would be a copy of a slightly longer one
_CHUNK_POINTS = 1 << 18


@functools.lru_cache(4)
def _frequencies(dim: int) -> np.ndarray:
    """Stored signatures depend on these, so they come from a formula and not from a library's random numbers."""
    scattered = np.sin(np.arange(1.0, dim * _WAVES + 1) ** 2).reshape(_WAVES, dim)
    return (4 * scattered).astype(np.float32)


def signature_of(points: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    axes = np.array(points.T, np.float64, order="C")
    axes -= axes.mean(1, keepdims=True)
    axes /= np.abs(axes).max() or 1.0
    axes /= np.sqrt(np.square(axes).sum() / count) or 1.0

    sums = np.zeros(_WAVES)
    for start in range(0, count, _CHUNK_POINTS):
        phases = _frequencies(dim) @ axes[:, start : start + _CHUNK_POINTS].astype(np.float32)
        sums += np.cos(phases + 1).sum(1)
    return np.append(count, sums / count * math.sqrt(max(count, _LEAST_POINTS))).astype(np.float32)


def is_among(signatures: np.ndarray, known: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    if not len(known) or not len(signatures):
        return np.zeros(len(signatures), bool)
    distances, _ = KDTree(known).query(signatures, p=np.inf, distance_upper_bound=_TOLERANCE)
    return np.isfinite(distances)
