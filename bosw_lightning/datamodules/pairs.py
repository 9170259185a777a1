"""The ``data:`` settings of flows: a pair of clouds or of images. To ``bosw train`` they stand for a DataModule."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bosw_lightning.core.datasets.demo import demo_cloud, demo_landscape, demo_sphere
from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.io import ReadOptions
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.images import Picture, read_image
from bosw_lightning.core.io.read import read_cloud, require_same_dimension

from .options import RULES, named_path


@dataclass
class _Pair:
    source: str | None = None
    target: str | None = None
    demo: bool = False

    @staticmethod
    def has_input(given: dict[str, Any]) -> bool:
        return given.get("source") is not None or given.get("target") is not None

    def _paths(self) -> list[Path]:
        if self.source is None or self.target is None:
            raise BoswError(
                f"this task needs both {option('data.source')} and {option('data.target')}. "
                f"Name two files, or try {option('demo')} true."
            )
        return [named_path("data.source", self.source), named_path("data.target", self.target)]


@dataclass
class CloudPair(_Pair):
    """The two clouds.

    Args:
        source: The cloud or mesh that moves.
        target: The one that it moves towards.
        n_points: Points to sample from a mesh. A cloud is used whole.
        key: The array to read, where a file holds several.
        columns: xyz for the first three columns, or all for text that is not 3-D.
        read_as: Settles what a file leaves open: header, no_header, channels_first, frame, or N_floats.
    """

    n_points: int = 2048
    key: str | None = None
    columns: str = "auto"
    read_as: str | None = None

    @cached_property
    def arguments(self) -> dict[str, np.ndarray]:
        require_count(option("data.n_points"), self.n_points, most=10_000_000)
        if self.demo:
            return {"source": demo_sphere(self.n_points), "target": demo_cloud(0, self.n_points)}
        paths, reading = self._paths(), ReadOptions(columns=self.columns, key=self.key, read_as=self.read_as)
        # Scanners mark missing points by NaN. In an array, it is a fault of whatever computed it.
        source, target = (
            read_cloud(path, self.n_points, reading, path.suffix.lower() in ARRAY_SUFFIXES) for path in paths
        )
        require_same_dimension(paths, source, target)
        return {"source": source, "target": target}


@dataclass
class ImagePair(_Pair):
    """The two images.

    Args:
        source: The image to recolour.
        target: The image whose colours it gets.
        n_colors: Each image is reduced to this many colours by k-means.
    """

    n_colors: int = 3000
    rules: int = field(default=RULES, init=False)

    def continue_from(self, checkpoint: dict[str, Any]) -> None:
        self.rules = checkpoint["hyper_parameters"].get("rules", RULES)

    @cached_property
    def arguments(self) -> dict[str, Picture | int]:
        source, target = map(demo_landscape, (False, True)) if self.demo else map(read_image, self._paths())
        return {"source": source, "target": target, "n_colors": self.n_colors, "rules": self.rules}
