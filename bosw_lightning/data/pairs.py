"""The input of flows: a pair of clouds, or a pair of images."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.errors import BoswError, option, require_count
from ..io.arrays import ARRAY_SUFFIXES
from ..io.images import Picture, read_image
from ..io.read import read_cloud, require_same_dimension
from .demo import demo_cloud, demo_landscape, demo_sphere
from .options import named_path


@dataclass
class PairOptions:
    """The two clouds.

    Args:
        source: The cloud or mesh that moves.
        target: The one that it moves towards.
        n_points: Points to sample from a mesh. A cloud is used whole.
        key: The array to read, where a file holds several.
        columns: xyz for the first three columns, or all for text that is not 3-D.
    """

    source: str | None = None
    target: str | None = None
    n_points: int = 2048
    key: str | None = None
    columns: str = "auto"


@dataclass
class ImageOptions:
    """The two images.

    Args:
        source: The image to recolour.
        target: The image whose colours it gets.
        n_colors: Each image is reduced to this many colours by k-means.
    """

    source: str | None = None
    target: str | None = None
    n_colors: int = 3000


class CloudPair(NamedTuple):
    source: np.ndarray
    target: np.ndarray


def _paths(options: PairOptions | ImageOptions) -> list[Path]:
    if options.source is None or options.target is None:
        raise BoswError(
            f"this task needs both {option('data.source')} and {option('data.target')}. "
            f"Name two files, or try {option('demo')} true."
        )
    return [named_path("data.source", options.source), named_path("data.target", options.target)]


def open_clouds(options: PairOptions, demo: bool) -> CloudPair:
    require_count(option("data.n_points"), options.n_points, most=10_000_000)
    if demo:
        return CloudPair(demo_sphere(options.n_points), demo_cloud(0, options.n_points))
    paths, reading = _paths(options), (options.n_points, options.columns, options.key, "data.key")
    # Scanners mark missing points by NaN. In an array, it is a fault of whatever computed it.
    pair = CloudPair(*(read_cloud(path, *reading, refuse_nan=path.suffix.lower() in ARRAY_SUFFIXES) for path in paths))
    require_same_dimension(paths, *pair)
    return pair


def open_images(options: ImageOptions, demo: bool) -> list[Picture]:
    return list(map(demo_landscape, (False, True)) if demo else map(read_image, _paths(options)))


def palette(picture: Picture, count: int) -> np.ndarray:
    """``count`` colours, by Lloyd's k-means on a sample of the pixels. It is the same for every seed."""
    from scipy.spatial import KDTree

    pixels = picture.sample(20 * count, 0)
    centres = pixels[:count].copy()
    for _ in range(10):
        nearest = KDTree(centres).query(pixels)[1]
        sizes = np.bincount(nearest, minlength=count)
        sums = np.stack([np.bincount(nearest, channel, count) for channel in pixels.T], 1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres
