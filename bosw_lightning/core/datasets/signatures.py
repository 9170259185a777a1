"""Recognises a shape again: under another name, with its rows in another order, moved, scaled, or rounded.

A cloud's *signature* is its number of points, the means of a few waves over it once it is centred and scaled, and its
size. The means are given in units of their sampling noise. So two samples of one surface differ by about 1 in each,
and a copy that was saved with fewer digits differs by far less. A size of NaN is unknown, and fits any.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.frames import upright
from bosw_lightning.core.neighbours import k_nearest

_WAVES = 8
SIGNATURE_WIDTH = 2 + _WAVES
_TOLERANCE = 0.04  # of each number. A copy of a cloud in the unit ball passes with three decimals.
_LEAST_POINTS = 1024  # fewer count as so many, or a box would be a copy of a slightly longer one
_CHUNK_POINTS = 1 << 18
_CANDIDATES = 4  # the nearest signatures, which are then compared number by number
_SIZE_SCALE = 40  # of the logarithm of the size, so that a copy's may differ by 0.1%


class Pose(NamedTuple):
    """How a model sees a cloud: stood upright or turned onto its principal axes, and with or without its size."""

    up_axis: str = "y"
    align: bool = False
    has_size: bool = False

    def of(self, points: np.ndarray) -> np.ndarray:
        if not self.align:
            return upright(points, self.up_axis)
        centred = points - points.mean(0, dtype=np.float64)
        centred /= np.abs(centred).max() or 1.0
        axes = np.linalg.eigh(centred.T @ centred).eigenvectors
        skews = ((centred @ axes) ** 3).sum(0)
        axes = np.where(skews < 0, -axes, axes)
        axes[:, np.abs(skews).argmin()] *= np.sign(np.linalg.det(axes))
        return points @ axes


@functools.lru_cache(4)
def _frequencies(dim: int) -> np.ndarray:
    """Stored signatures depend on these, so they come from a formula and not from a library's random numbers."""
    scattered = np.sin(np.arange(1.0, dim * _WAVES + 1) ** 2).reshape(_WAVES, dim)
    return (4 * scattered).astype(np.float32)


def signature_of(points: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    axes = np.array(points.T, np.float64, order="C")
    axes -= axes.mean(1, keepdims=True)
    unit = np.abs(axes).max() or 1.0
    axes /= unit
    radius = np.sqrt(np.square(axes).sum() / count) or 1.0
    axes /= radius

    sums = np.zeros(_WAVES)
    for start in range(0, count, _CHUNK_POINTS):
        phases = _frequencies(dim) @ axes[:, start : start + _CHUNK_POINTS].astype(np.float32)
        sums += np.cos(phases + 1).sum(1)
    means = sums / count * math.sqrt(max(count, _LEAST_POINTS))
    return np.array([count, *means, _SIZE_SCALE * math.log(unit * radius)], np.float32)


def distinct(signatures: np.ndarray) -> np.ndarray:
    """By their bits, so that unknown sizes are equal."""
    return np.unique(np.ascontiguousarray(signatures).view(np.int32), axis=0).view(np.float32)


def _has_match(signatures: np.ndarray, known: np.ndarray) -> np.ndarray:
    if not len(known) or not len(signatures):
        return np.zeros(len(signatures), bool)
    nearest = k_nearest(signatures, known, _CANDIDATES).indices.clip(max=len(known) - 1)
    return (np.abs(known[nearest] - signatures[:, None]).max(2) <= _TOLERANCE).any(1)


def is_among(signatures: np.ndarray, known: np.ndarray, by_size: bool) -> np.ndarray:
    is_sized = ~np.isnan(signatures[:, -1]) & by_size
    is_known_size = ~np.isnan(known[:, -1])
    is_copy = np.empty(len(signatures), bool)
    is_copy[~is_sized] = _has_match(signatures[~is_sized, :-1], known[:, :-1])
    is_copy[is_sized] = _has_match(signatures[is_sized], known[is_known_size])
    is_copy[is_sized] |= _has_match(signatures[is_sized, :-1], known[~is_known_size, :-1])
    return is_copy
