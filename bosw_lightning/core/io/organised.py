"""Tells a depth camera's frame, (height, width, 3), from a set of clouds, (clouds, points, 3)."""

import numpy as np

from bosw_lightning.core.errors import option

from .arrays import StoredArray
from .options import OpenQuestion, ReadOptions

_LEAST_SIDE = 8
_MOST_SIDE = 8192


def holds_many(array: StoredArray, options: ReadOptions) -> bool:
    """A grid of points could be either, and gets a question. Training takes one on a pinhole's rays for a frame."""
    if len(array.shape) != 3 or options.read_as == "frame":
        return False
    if options.read_as in ("clouds", "channels_first") or not _has_shape_of_frame(array):
        return True
    pixels = next(array.chunks())[:256, :, :3].astype(np.float64)
    is_valid = pixels.any(2) & np.isfinite(pixels).all(2)
    pixels[~is_valid] = np.nan
    is_on_rays = _lie_on_rays(pixels)
    if is_on_rays and not options.asks:
        return False
    if is_on_rays or _form_grid(pixels):
        raise OpenQuestion(
            f"its array of shape {array.shape} could be one organised frame of a depth camera, or "
            f"{array.shape[0]:,} clouds. Say which with {option('data.read_as')} frame, or "
            f"{option('data.read_as')} clouds."
        )
    return True


def _has_shape_of_frame(array: StoredArray) -> bool:
    shorter, longer = sorted(array.shape[:2])
    is_picture = shorter >= _LEAST_SIDE and longer <= min(_MOST_SIDE, 8 * shorter)
    return is_picture and array.shape[2] >= 3 and array.nbytes <= 1 << 28


def _median(values: np.ndarray) -> float:
    """Of the valid ones. Without any it is NaN, which fails every comparison."""
    valid = values[np.isfinite(values)]
    return float(np.median(valid)) if len(valid) else np.nan


def _lie_on_rays(pixels: np.ndarray) -> bool:
    """Whether x / z changes only along a row, and y / z only along a column."""
    with np.errstate(all="ignore"):
        rays = pixels[..., :2] / pixels[..., 2:]
        across, down = ([_median(np.abs(np.diff(rays[..., k], axis=axis))) for k in (0, 1)] for axis in (1, 0))
    return down[0] < 0.05 * across[0] and across[1] < 0.05 * down[1]


def _form_grid(pixels: np.ndarray) -> bool:
    """Whether neighbours lie close together, both along rows and along columns, and about equally so."""
    valid = np.ma.masked_invalid(pixels)
    steps = np.array([_median(np.linalg.norm(np.diff(pixels, axis=axis), axis=2)) for axis in (0, 1)])
    spreads = np.array([_median(np.linalg.norm(valid.std(axis).filled(np.nan), axis=1)) for axis in (0, 1)])
    are_close = (steps < 0.25 * spreads).all()
    return bool(are_close and steps.max() < 3 * steps.min() and spreads.min() > 0.3 * spreads.max())
