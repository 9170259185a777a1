"""The ``data:`` settings of flows: a pair of clouds or of images. To ``bosw train`` they stand for a DataModule."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Trainer

from bosw_lightning.core.datasets.demo import demo_cloud, demo_landscape, demo_sphere
from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.io import ReadOptions
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.images import read_image
from bosw_lightning.core.io.meaning import with_coordinates_only
from bosw_lightning.core.io.read import notice_dropped, read_shape, require_same_dimension
from bosw_lightning.core.storage import cache_key
from bosw_lightning.stored.migrate import Checkpoint

from .options import named_path
from .protocol import RunData


def fingerprint_of(source: np.ndarray, target: np.ndarray) -> str:
    return cache_key(source.tobytes(), target.tobytes())


@dataclass
class _Pair(RunData):
    source: str | None = None
    target: str | None = None
    demo: bool = False

    @classmethod
    def has_input(cls, settings: dict[str, Any]) -> bool:
        return settings.get("source") is not None or settings.get("target") is not None

    def _paths(self) -> list[Path]:
        if self.source is None or self.target is None:
            raise BoswError(
                f"this task needs both {option('data.source')} and {option('data.target')}. "
                f"Name two files, or try {option('demo')} true."
            )
        return [named_path("data.source", self.source), named_path("data.target", self.target)]

    def start_from(self, checkpoint: Checkpoint) -> None:
        raise BoswError(f"a flow has no weights to start from. Leave out {option('init_from')}.")

    def check_trainer(self, trainer: Trainer) -> None:
        if trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
            raise BoswError(
                "a flow has one pair of clouds, so it runs on one device with no accumulation. Leave those out."
            )
        if trainer.max_steps < 1:
            raise BoswError(f"a flow counts steps, not epochs. Set {option('trainer.max_steps')}.")


@dataclass
class CloudPair(_Pair):
    """The two clouds.

    Args:
        source: The cloud or mesh that moves.
        target: The one that it moves towards.
        n_points: Points to sample from a mesh. A cloud is used whole.
        key: The array to read, where a file holds several.
        columns: xyz for the first three columns, or all for points with more coordinates.
        read_as: Settles what a file leaves open: header, no_header, channels_first, frame, mesh, points or N_floats.
    """

    n_points: int = 2048
    key: str | None = None
    columns: str = "auto"
    read_as: str | None = None

    def _cloud_in(self, path: Path) -> np.ndarray:
        reading = ReadOptions(columns=self.columns, key=self.key, read_as=self.read_as)
        shape = read_shape(path, reading)
        with naming(path):
            if shape.not_finite and path.suffix.lower() in ARRAY_SUFFIXES:  # in a scanner's file, NaN is no fault
                raise BoswError(f"{shape.not_finite:,} of its points are NaN or infinite. Remove or repair them.")
            notice_dropped(path, shape.dropped)
            return with_coordinates_only(shape, reading).cloud(self.n_points)

    @cached_property
    def arguments(self) -> dict[str, np.ndarray]:
        require_count(option("data.n_points"), self.n_points, most=10_000_000)
        if self.demo:
            return {"source": demo_sphere(self.n_points), "target": demo_cloud(0, self.n_points)}
        paths = self._paths()
        source, target = map(self._cloud_in, paths)
        require_same_dimension(paths, source, target)
        return {"source": source, "target": target}

    @property
    def dim(self) -> int:
        return self.arguments["source"].shape[1]

    def identity(self) -> dict[str, Any]:
        return {"fingerprint": fingerprint_of(**self.arguments)}

    def summary(self) -> str:
        source, target = self.arguments.values()
        return f"Moving {len(source):,} points towards {len(target):,}, in {self.dim} dimensions."


@dataclass
class ImagePair(_Pair):
    """The two images.

    Args:
        source: The image to recolour.
        target: The image whose colours it gets.
        n_colors: Each image is reduced to this many colours by k-means.
    """

    n_colors: int = 3000

    @cached_property
    def arguments(self) -> dict[str, Any]:
        source, target = map(demo_landscape, (False, True)) if self.demo else map(read_image, self._paths())
        return {"source": source, "target": target, "n_colors": self.n_colors}

    @property
    def dim(self) -> int:
        return 3

    def identity(self) -> dict[str, Any]:
        """By the images, since another processor may find other colours in them."""
        source = self.arguments["source"].rgb
        return {"fingerprint": fingerprint_of(source, self.arguments["target"].rgb), "n_colors": self.n_colors}

    def summary(self) -> str:
        return f"Moving {self.n_colors:,} colours of the source towards as many of the target."
