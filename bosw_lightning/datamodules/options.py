"""The ``data:`` settings of a task that learns from a dataset."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from bosw_lightning.core.errors import BoswError, option, require_count, require_number, unknown
from bosw_lightning.core.frames import UP_AXES
from bosw_lightning.core.io import ReadOptions


def _words(names: list[str] | str | None) -> list[str]:
    words = names.split(",") if isinstance(names, str) else names or []
    return [word.strip() for word in words if word.strip()]


@dataclass(eq=False)
class DataOptions:
    """The datasets and their preprocessing.

    Args:
        root: The training set: a folder, a manifest or a file. By default `shapenet` under $BOSW_DATA or data/.
        eval_root: A set of its own to score on. By default the training set's val and test splits, else `modelnet40`
            beside the default root, else a tenth of the training set.
        batch_size: Clouds in one batch, over all ranks together.
        n_points: Each cloud is resampled to this many points.
        labels: Batches hold each cloud's class.
        features: Batches hold these for each point: normals, colors or normals,colors.
        transforms: Functions (batch, generator) -> batch, or their import paths. They follow ours, in training only.
        include: Only the training set's files that match one of these globs are shapes.
        exclude: Files that match one of these are not.
        categories: Only these classes, by name or synset id: chair,table.
        val_share: Without a val split, hold out this share of the training split for validation.
        key: The array to read, where a training file holds several.
        eval_key: The same for the set of eval_root.
        variant: Which one to use, where the training set's folder holds several versions of it.
        eval_variant: The same for the set of eval_root.
        eval_include: As include, for the set of eval_root.
        eval_exclude: As exclude, for the set of eval_root.
        columns: xyz for the first three columns, or all for data that is not 3-D.
        read_as: Settles what files leave open: header, no_header, channels_first, frame, clouds, mesh, points or
            N_floats.
        up_axis: x, y or z. By default the layout's, else that of init_from, else y.
        eval_up_axis: The same for the set of eval_root.
        align: Turn each cloud onto its principal axes, for parts and scans in arbitrary poses.
        shared_scale: One scale for the whole set, so that size matters.
        rotate: Augmentation: turn each cloud about the up axis at random.
        mirror: Augmentation: mirror each cloud's level axes at random.
        stretch: Augmentation: scale each axis by a factor within 1 +- this.
        jitter: Augmentation: the deviation of Gaussian noise on each point, in the unit ball's units.
        depth_views: Learn to complete real scans: the input is what a simulated depth camera sees of each shape.
        crop: Learn to complete cut shapes: the input loses up to this share of its points, on one side.
        partial_views: Learn to complete from the dataset's own partial views, as PCN, Completion3D and MVP have.
        num_workers: Loader processes for each rank. By default none: the set is kept on the device. A set that does not
            fit there gets up to 4 beside a GPU.

        seed: The order of the clouds and their augmentation follow from this and the epoch.
        demo: Use generated shapes, and no files.
    """

    root: str | os.PathLike | None = None
    _: KW_ONLY
    eval_root: str | os.PathLike | None = None
    batch_size: int = 128
    n_points: int = 2048
    labels: bool = False
    features: list[str] | str | None = None
    transforms: list[str | Callable] | None = None
    include: list[str] | str | None = None
    exclude: list[str] | str | None = None
    categories: list[str] | str | None = None
    val_share: float = 0.0
    key: str | None = None
    eval_key: str | None = None
    variant: str | None = None
    eval_variant: str | None = None
    eval_include: list[str] | str | None = None
    eval_exclude: list[str] | str | None = None
    columns: str = "auto"
    read_as: str | None = None
    up_axis: str | None = None
    eval_up_axis: str | None = None
    align: bool = False
    shared_scale: bool = False
    rotate: bool = False
    mirror: bool = False
    stretch: float = 0.0
    jitter: float = 0.0
    depth_views: bool = False
    crop: float = 0.0
    partial_views: bool = False
    num_workers: int | None = None

    seed: int = 0
    demo: bool = False

    def __post_init__(self) -> None:
        require_count(option("data.batch_size"), self.batch_size, 2)
        require_count(option("data.n_points"), self.n_points, most=100_000)
        require_number(option("data.val_share"), self.val_share, 0, 0.9)
        require_number(option("data.stretch"), self.stretch, 0, 0.9)
        require_number(option("data.jitter"), self.jitter, 0)
        require_count(option("data.num_workers"), self.num_workers or 0, 0)
        require_number(option("data.crop"), self.crop, 0, 0.75)

        require_count("seed", self.seed, 0)
        makers = [option(f"data.{name}") for name in ("crop", "partial_views", "depth_views") if getattr(self, name)]
        if len(makers) > 1:
            raise BoswError(f"{' and '.join(makers)} each make the input. Use one.")
        if self.depth_views and self.align:
            raise BoswError(f"{option('data.depth_views')} needs upright shapes. Leave out {option('data.align')}.")
        for name in ("up_axis", "eval_up_axis"):
            if axis := getattr(self, name):
                setattr(self, name, axis.lower())
                if axis.lower() not in UP_AXES:
                    raise unknown(option(f"data.{name}"), axis, UP_AXES)
        self.root, self.eval_root = (path if path is None else os.fspath(path) for path in (self.root, self.eval_root))
        self.categories = sorted(set(_words(self.categories))) or None
        features = [name.lower().replace("colour", "color") for name in _words(self.features)]
        self.features = list(dict.fromkeys(features)) or None
        ReadOptions(columns=self.columns, read_as=self.read_as, features=tuple(self.features or ()))

    def reading(self, prefix: str = "") -> dict[str, Any]:
        """Which files and arrays are the training set's; or with the prefix ``eval_``, the other's."""
        values = {name: getattr(self, prefix + name) for name in ("key", "variant", "include", "exclude")}
        for name in ("include", "exclude"):
            values[name] = (values[name],) if isinstance(values[name], str) else tuple(values[name] or ())
        return values | {"read_as": self.read_as}


def default_location(name: str) -> Path:
    return Path(os.environ.get("BOSW_DATA") or "data") / name


def named_path(name: str, typed: str | os.PathLike) -> Path:
    path = Path(typed).expanduser()
    if not typed or not path.exists():
        raise BoswError(f"{option(name)}: '{typed}' does not exist. Check the path.")
    return path.absolute()
