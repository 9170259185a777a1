"""An image's colours, reduced to a few by k-means on a sample of its pixels. They are the same for every seed."""

import warnings

import numpy as np

from .io.images import Picture

_ROUNDS = 10


def palette(picture: Picture, count: int, rules: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    pixels = picture.sample(20 * count, 0)
    if rules == 1:
        return _as_stored_runs_have_it(pixels, count)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):  # few colours are no fault; sums must repeat
        return KMeans(count, init=pixels[:count], n_init=1, max_iter=_ROUNDS).fit(pixels).cluster_centers_


def _as_stored_runs_have_it(pixels: np.ndarray, count: int) -> np.ndarray:
    """Runs and studies of version 0.2 need these very colours to go on. scikit-learn breaks ties otherwise."""
    from scipy.spatial import KDTree

    centres = pixels[:count].copy()
    for _ in range(_ROUNDS):
        nearest = KDTree(centres).query(pixels)[1]
        sizes = np.bincount(nearest, minlength=count)
        sums = np.stack([np.bincount(nearest, channel, count) for channel in pixels.T], 1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres
