"""The autoencoder's ``data:`` settings, and the training and evaluation sets that they stand for."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.errors import BoswError, log, option, require_count, require_number, unknown
from ..io.read import COLUMNS
from .cloudset import CloudSet
from .demo import demo_set
from .opening import open_dataset
from .preprocessing import UP_AXES, Preprocessing

_HELD_OUT_SHARE = 0.1


@dataclass
class DataOptions:
    """The datasets and their preprocessing.

    Args:
        root: The training set, in any supported layout. By default `shapenet` under $BOSW_DATA, else under data/.
        eval_root: The evaluation set. By default `modelnet40` beside it, else a part of the training set.
        batch_size: Clouds in one batch, over all ranks together.
        n_points: Each cloud is resampled to this many points.
        categories: Only these classes, by name or synset id: chair,table.
        key: The array to read, where a training file holds several.
        eval_key: The same for the evaluation set.
        variant: Which one to use, where the training set's folder holds several versions of it.
        eval_variant: The same for the evaluation set.
        columns: xyz for the first three columns, or all for data that is not 3-D.
        up_axis: x, y or z. By default the layout's own, else y.
        eval_up_axis: The same for the evaluation set.
        align: Turn each cloud onto its principal axes, for parts and scans in arbitrary poses.
        shared_scale: One scale for the whole set, so that size matters.
        rotate: Augmentation: turn each cloud about the up axis at random.
        stretch: Augmentation: scale each axis by a factor within 1 +- this.
        jitter: Augmentation: the deviation of Gaussian noise on each point, in the unit ball's units.
        num_workers: Loader processes for each rank. By default none: the set is kept on the device. A set that does not
            fit there gets up to 4 beside a GPU.
        crop: Learn to complete partial scans: the input loses up to this share of its points, on one side.
        partial_views: Learn to complete from the dataset's own partial views, as PCN, Completion3D and MVP have.
    """

    root: str | None = None
    eval_root: str | None = None
    batch_size: int = 128
    n_points: int = 2048
    categories: list[str] | str | None = None
    key: str | None = None
    eval_key: str | None = None
    columns: str = "auto"
    up_axis: str | None = None
    eval_up_axis: str | None = None
    align: bool = False
    shared_scale: bool = False
    rotate: bool = False
    stretch: float = 0.0
    jitter: float = 0.0
    num_workers: int | None = None
    crop: float = 0.0
    partial_views: bool = False
    variant: str | None = None
    eval_variant: str | None = None

    def __post_init__(self) -> None:
        require_count(option("data.batch_size"), self.batch_size, 2)
        require_count(option("data.n_points"), self.n_points, most=100_000)
        require_number(option("data.stretch"), self.stretch, 0, 0.9)
        require_number(option("data.jitter"), self.jitter, 0)
        require_count(option("data.num_workers"), self.num_workers or 0, 0)
        require_number(option("data.crop"), self.crop, 0, 0.75)
        if self.crop and self.partial_views:
            raise BoswError(f"{option('data.crop')} and {option('data.partial_views')} each make the input. Use one.")
        if self.columns not in COLUMNS:
            raise unknown(option("data.columns"), self.columns, COLUMNS)
        for name in ("up_axis", "eval_up_axis"):
            if axis := getattr(self, name):
                setattr(self, name, axis.lower())
                if axis.lower() not in UP_AXES:
                    raise unknown(option(f"data.{name}"), axis, UP_AXES)
        if isinstance(self.categories, str):
            self.categories = self.categories.split(",")
        self.categories = sorted({name.strip() for name in self.categories or () if name.strip()}) or None

    def located(self, root: str, eval_root: str | None) -> "DataOptions":
        """With absolute paths. ``root`` and ``eval_root`` name the default folders."""
        if self.root is None and not default_location(root).exists():
            raise BoswError(
                f"no training data: {default_location(root)} does not exist. Put the dataset there, "
                f"name one with {option('data.root')}, or set {option('demo')} to true for generated shapes."
            )
        training = default_location(root).absolute() if self.root is None else named_path("data.root", self.root)
        evaluation = None if self.eval_root is None else str(named_path("data.eval_root", self.eval_root))
        if evaluation is None and eval_root and default_location(eval_root).exists():
            evaluation = str(default_location(eval_root).absolute())
        return dataclasses.replace(self, root=str(training), eval_root=evaluation)


def default_location(name: str) -> Path:
    return Path(os.environ.get("BOSW_DATA") or "data") / name


def named_path(name: str, given: str) -> Path:
    path = Path(given).expanduser()
    if not given or not path.exists():
        raise BoswError(f"{option(name)}: '{given}' does not exist. Check the path.")
    return path.absolute()


class Sets(NamedTuple):
    train: CloudSet
    evaluation: CloudSet
    preprocessing: Preprocessing
    eval_up_axis: str


def open_sets(options: DataOptions) -> Sets:
    """Without a ``root``, the training set is generated."""
    how = Preprocessing(options.n_points, align=options.align, columns=options.columns, views=options.partial_views)
    sampling = how.sampling(options.key, "data.key", options.variant)
    whole = demo_set(sampling.points) if options.root is None else open_dataset(Path(options.root), sampling)
    if whole.dim != 3 and options.columns != "all":
        raise BoswError(
            f"{whole.source}: its points have {whole.dim} coordinates, not 3. Set {option('data.columns')} to all "
            "to train in that dimension, or to xyz to use the first three."
        )
    if options.categories:
        whole = whole.of_classes(options.categories, "data.categories")
    how = dataclasses.replace(how, dim=whole.dim, layout=whole.layout, up_axis=options.up_axis or whole.up_axis or "y")
    train = whole.where(lambda entry: entry.split in ("train", ""))
    if not train:
        raise BoswError(f"{whole.source} has no training split, only {' and '.join(whole.splits())}. Name another set.")
    if options.eval_root is not None:
        evaluation = _evaluation_set(options, how)
    elif not (evaluation := whole.held_out()):
        train, evaluation = _seeded_split(train)
    if options.shared_scale:
        radii = (how.of_whole_clouds().apply(cloud, "y")[1].scale for cloud in train if (cloud != cloud[0]).any())
        how = dataclasses.replace(how, scale=max(radii, default=1.0))
    if options.partial_views:
        train, evaluation = _with_views(train), _with_views(evaluation)
    how = dataclasses.replace(how, crop=options.crop)
    return Sets(train, evaluation, how, options.eval_up_axis or how.up_axis_of(evaluation))


def _with_views(clouds: CloudSet) -> CloudSet:
    if not (kept := clouds.where(lambda entry: bool(entry.views))):
        raise BoswError(
            f"{clouds.source} has no partial views. "
            f"Use {option('data.crop')} in place of {option('data.partial_views')}."
        )
    if len(kept) < len(clouds):
        log.warning(f"{clouds.source}: {len(clouds) - len(kept):,} shapes have no partial view, and are left out.")
    return kept


def warn_of_overlap(sets: Sets) -> None:
    """A cloud that is trained on scores too well."""
    if sets.train is sets.evaluation or sets.train.layout == "demo":
        return
    trained = dict(zip(sets.train.signatures(), sets.train.entries))
    pairs = [
        (entry, trained[own])
        for own, entry in zip(sets.evaluation.signatures(), sets.evaluation.entries)
        if own in trained
    ]
    if pairs:
        log.warning(
            f"{len(pairs):,} of the {len(sets.evaluation):,} evaluation clouds are also in the training set, "
            f"which flatters the scores. For one, {pairs[0][0].name} is the same cloud as {pairs[0][1].name}."
        )


def _evaluation_set(options: DataOptions, how: Preprocessing) -> CloudSet:
    whole = open_dataset(
        Path(str(options.eval_root)), how.sampling(options.eval_key, "data.eval_key", options.eval_variant)
    )
    how.require_fit(whole.source, whole.dim)
    clouds = whole.held_out() or whole
    if options.categories:
        if picked := clouds.of_classes(options.categories, "data.categories", strict=False):
            return picked
        log.warning(f"{whole.source} has none of the chosen classes, so all of it is scored.")
    return clouds


def _seeded_split(clouds: CloudSet) -> tuple[CloudSet, CloudSet]:
    """The same for every seed, so that runs can be compared."""
    if len(clouds) < 3:
        log.warning(f"{clouds.source} is too small to hold any cloud out, so it is scored on what it trains on.")
        return clouds, clouds
    held = np.random.default_rng(0).permutation(len(clouds)) < max(1, round(_HELD_OUT_SHARE * len(clouds)))
    train, evaluation = ([entry for entry, out in zip(clouds.entries, held) if out == side] for side in (False, True))
    return dataclasses.replace(clouds, entries=train), dataclasses.replace(clouds, entries=evaluation)
