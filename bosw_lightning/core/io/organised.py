"""Tells a depth camera's frame, (height, width, 3), from a set of clouds, (clouds, points, 3)."""

import warnings

import numpy as np

from bosw_lightning.core.errors import BoswError, option

from .arrays import StoredArray
from .options import ReadOptions

_LEAST_SIDE, _MOST_SIDE = 8, 8192


def holds_many(array: StoredArray, options: ReadOptions) -> bool:
    """A frame's pixels lie on a pinhole's rays. A mere grid of points could be either, and gets a question."""
    if len(array.shape) != 3 or options.read_as in ("frame", "clouds", "channels_first"):
        return len(array.shape) == 3 and options.read_as != "frame"
    height, width, values = array.shape
    if not (min(height, width) >= _LEAST_SIDE and max(height, width) <= min(_MOST_SIDE, 8 * min(height, width))):
        return True
    if values < 3 or array.nbytes > 1 << 28:
        return True
    pixels = next(array.chunks())[:256, :, :3].astype(np.float64)
    pixels[~(pixels.any(2) & np.isfinite(pixels).all(2))] = np.nan
    with warnings.catch_warnings(action="ignore"):  # of rows without a valid pixel
        rays = pixels[..., :2] / pixels[..., 2:]
        across, down = (np.nanmedian(np.abs(np.diff(rays, axis=axis)), (0, 1)) for axis in (1, 0))
        if down[0] < 0.05 * across[0] and across[1] < 0.05 * down[1]:
            return False
        steps = [np.nanmedian(np.linalg.norm(np.diff(pixels, axis=axis), axis=2)) for axis in (0, 1)]
        spreads = [np.nanmedian(np.linalg.norm(np.nanstd(pixels, axis), axis=1)) for axis in (0, 1)]
    if max(np.divide(steps, spreads)) < 0.25 and max(steps) < 3 * min(steps) and min(spreads) > 0.3 * max(spreads):
        raise BoswError(
            f"its array of shape {array.shape} could be one organised frame of a depth camera, or {height:,} clouds. "
            f"Say which with {option('data.read_as')} frame, or {option('data.read_as')} clouds."
        )
    return True
