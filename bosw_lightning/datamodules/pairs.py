"""The DataModules of flows: a pair of clouds, or the palettes of a pair of images."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule

from .._support.errors import BoswError, require_count
from ..data.demo import demo_cloud, demo_landscape, demo_sphere
from ..data.options import named_path
from ..data.stacks import cache_key
from ..io.arrays import ARRAY_SUFFIXES
from ..io.images import Picture, read_image
from ..io.read import read_cloud, require_same_dimension

_ENDLESS = 2**31 - 1
_MOST_EXACT_PAIRS = 25_000_000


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


class _Pair(LightningDataModule):
    """A flow sees both clouds whole at each step, so a batch is only a tick."""

    source: np.ndarray
    target: np.ndarray

    @classmethod
    def has_input(cls, options: PairOptions | ImageOptions) -> bool:
        return options.source is not None or options.target is not None

    @staticmethod
    def paths(options: PairOptions | ImageOptions) -> list[Path]:
        if options.source is None or options.target is None:
            raise BoswError("this task needs both --data.source and --data.target. Name two files, or try --demo true.")
        return [named_path("--data.source", options.source), named_path("--data.target", options.target)]

    @property
    def dim(self) -> int:
        return self.source.shape[1]

    @property
    def is_small(self) -> bool:
        """Whether exact transport takes only seconds."""
        return len(self.source) * len(self.target) <= _MOST_EXACT_PAIRS

    def describe(self) -> str:
        return f"Moving {len(self.source):,} points towards {len(self.target):,}, in {self.dim} dimensions."

    def identity(self) -> dict[str, Any]:
        return {"fingerprint": cache_key(self.source.tobytes(), self.target.tobytes())}

    def train_dataloader(self) -> range:
        return range(_ENDLESS)


class PairDataModule(_Pair):
    def __init__(self, options: PairOptions, seed: int = 0, demo: bool = False) -> None:
        super().__init__()
        require_count("--data.n_points", options.n_points, most=10_000_000)
        if demo:
            self.source, self.target = demo_sphere(options.n_points), demo_cloud(0, options.n_points)
            return
        paths, reading = self.paths(options), (options.n_points, options.columns, options.key, "--data.key")
        # Scanners mark missing points by NaN. In an array, it is a fault of whatever computed it.
        self.source, self.target = (
            read_cloud(path, *reading, refuse_nan=path.suffix.lower() in ARRAY_SUFFIXES) for path in paths
        )
        require_same_dimension(paths, self.source, self.target)


class ImagePairDataModule(_Pair):
    def __init__(self, options: ImageOptions, seed: int = 0, demo: bool = False) -> None:
        super().__init__()
        require_count("--data.n_colors", options.n_colors, most=10_000)
        self.picture, self.style = map(demo_landscape, (False, True)) if demo else map(read_image, self.paths(options))
        self.source, self.target = (palette(picture, options.n_colors) for picture in (self.picture, self.style))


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
