"""The sets to train, validate and test on, which the ``data:`` settings stand for."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.datasets.demo import demo_set
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.errors import BoswError, log, option, spelling_options, spelling_so_far

from .batch import read_batch, rectangular_parts
from .options import DataOptions
from .preprocessing import Preprocessing
from .transforms import Normalise

_HELD_OUT_SHARE = 0.1
_LOOKED_AT_CLOUDS = 8
_LOOKED_AT_POINTS = 256
_MOST_SCAN_COLUMNS = 11  # points, normals, colours and two more. A wider table is of features.
_DWARFING = 20  # times the coordinates' spread
_OF_EACH_SET = ("key", "variant", "include", "exclude")  # the set of eval_root has its own


class Scored(NamedTuple):
    clouds: CloudSet
    up_axis: str

    def without(self, signatures: np.ndarray, preprocessing: Preprocessing) -> "Scored":
        is_copy = self.clouds.is_among(signatures, preprocessing.pose(self.up_axis))
        return Scored(self.clouds.only(~is_copy), self.up_axis)

    def __str__(self) -> str:
        split = self.clouds.entries[0].split
        part = {"val": "the val split", "test": "the test split", "train": "a part that is held out", "": "all"}[split]
        return f"{len(self.clouds):,} of {self.clouds.source} ({part}, {self.up_axis.upper()} up)"


class Sets(NamedTuple):
    train: CloudSet
    validation: Scored
    test: Scored
    preprocessing: Preprocessing
    eval_root: str | None  # if it was used


class _Splits(NamedTuple):
    train: CloudSet
    validation: CloudSet
    test: CloudSet


def _splits(whole: CloudSet, other: CloudSet | None, val_share: float) -> _Splits:
    """``other`` is a set to score on. Of ModelNet40 alone, the test split is scored and also serves for validation."""
    train = whole.of_split("train")
    if not train:
        raise BoswError(f"{whole.source} has no training split, only {' and '.join(whole.splits())}. Name another set.")
    validation = whole.of_split("val")
    test = whole.held_out()
    if other is not None and other.held_out():
        validation = other.of_split("val") or validation
        test = other.held_out()
    elif other is not None:
        validation = other
        test = other

    if val_share and not whole.of_split("val"):
        train, validation = _seeded_split(train, val_share)
    if not test and not validation:
        train, test = _seeded_split(train, _HELD_OUT_SHARE)
    return _Splits(train, validation or test, test or validation)


def open_sets(options: DataOptions, spare_root: Path | None = None, earlier: Preprocessing | None = None) -> Sets:
    """Without a ``root``, the shapes are generated. ``spare_root`` is scored if the training set holds nothing out.

    ``earlier`` is the preprocessing of weights that the run goes on from. It settles what the options leave open.
    """
    preprocessing = Preprocessing(
        options.n_points,
        align=options.align,
        columns=options.columns,
        views=options.partial_views,
        features=tuple(options.features or ()),
        seeded_order=earlier is not None and earlier.seeded_order,
    )
    sampling = preprocessing.sampling(**options.reading())
    if options.root:
        whole = open_dataset(Path(options.root), sampling)
    else:
        whole = demo_set(sampling.points, preprocessing.features)
    _require_coordinates(whole, options)
    if options.categories:
        whole = whole.of_classes(options.categories, "data.categories")
    usual_axis = earlier.up_axis_of(whole) if earlier else whole.up_axis
    up_axis = options.up_axis or usual_axis or "y"
    preprocessing = dataclasses.replace(preprocessing, dim=whole.dim, layout=whole.layout, up_axis=up_axis)

    eval_root = options.eval_root or (None if whole.held_out() else spare_root)
    other = _other_set(Path(eval_root), options, preprocessing) if eval_root else None
    splits = _splits(whole, other, options.val_share)
    if options.partial_views:
        splits = _Splits(*map(_with_views, splits))

    scale = None
    if options.shared_scale:
        scale = (earlier and earlier.scale) or _largest_radius(splits.train)
    classes = _classes(splits) if options.labels else ()
    preprocessing = dataclasses.replace(
        preprocessing, crop=options.crop, depth_views=options.depth_views, classes=classes, scale=scale
    )

    def placed(clouds: CloudSet) -> Scored:
        if other is None:
            return Scored(clouds, options.eval_up_axis or up_axis)
        if clouds.source == other.source:
            return Scored(clouds, options.eval_up_axis or preprocessing.up_axis_of(clouds))
        return Scored(clouds, up_axis)

    used_root = str(eval_root) if eval_root else None
    return Sets(splits.train, placed(splits.validation), placed(splits.test), preprocessing, used_root)


def _has_colour_columns(values: np.ndarray) -> bool:
    """Whether three later columns hold whole numbers from 0 to 255, while the coordinates do not."""
    is_level = ((values >= 0) & (values <= 255) & (values % 1 == 0)).all(0)
    if values.shape[1] > _MOST_SCAN_COLUMNS or is_level[:3].all():
        return False
    return bool(is_level[3:].sum() >= 3 and values[:, is_level].max() > 1)


def _require_coordinates(clouds: CloudSet, options: DataOptions) -> None:
    columns = option("data.columns")
    features = option("data.features")
    if clouds.dim != 3 and (options.columns != "all" or options.features or options.depth_views):
        raise BoswError(
            f"{clouds.source}: its points have {clouds.dim} coordinates, not 3. Set {columns} to xyz to use the first "
            f"three, or to all to train in that dimension; or name its normals or colors with {features}."
        )
    if clouds.dim <= 3:
        return
    rows = range(0, len(clouds), math.ceil(len(clouds) / _LOOKED_AT_CLOUDS))
    values = np.concatenate([clouds[row][:_LOOKED_AT_POINTS] for row in rows])
    if _has_colour_columns(values):
        raise BoswError(
            f"{clouds.source}: three of its columns look like colours from 0 to 255, which {columns} all would take "
            f"for coordinates. Use {features} colors in its place; if they are coordinates, scale them like the others."
        )
    spreads = values.std(0)
    if spreads[3:].max() > _DWARFING * spreads[:3].max():
        log.warning(f"{clouds.source}: with {columns} all, later columns dwarf the first three. Scale them alike.")


def _classes(splits: _Splits) -> tuple[str, ...]:
    trained = splits.train.classes()
    entries = []
    for clouds in splits:
        if unlabelled := [entry.name for entry in clouds.entries if not entry.label]:
            raise BoswError(
                f"{clouds.source}: {unlabelled[0]} has no class, which {option('data.labels')} needs. "
                "Give each class a folder, or list the shapes in a manifest with a label column."
            )
        if unseen := [name for name in clouds.classes() if name not in trained]:
            log.warning(f"{clouds.source}: the class '{unseen[0]}' is scored, but has no shape to train on.")
        entries += clouds.entries
    return tuple(dataclasses.replace(splits.train, entries=entries).classes())


def _largest_radius(clouds: CloudSet) -> float:
    radii = []
    for rows in clouds.chunks():
        for part in rectangular_parts(read_batch(clouds, rows, (), None)):
            has_size = (part.points != part.points[:, :1]).any((1, 2))
            radii += Normalise().frames(part.points).scale[has_size].flatten().tolist()
    return max(radii, default=1.0)


def _with_views(clouds: CloudSet) -> CloudSet:
    if not (kept := clouds.where(lambda entry: bool(entry.views))):
        raise BoswError(
            f"{clouds.source} has no partial views. "
            f"Use {option('data.depth_views')} in place of {option('data.partial_views')}."
        )
    if len(kept) < len(clouds):
        log.warning(f"{clouds.source}: {len(clouds) - len(kept):,} shapes have no partial view, and are left out.")
    return kept


def _other_set(root: Path, options: DataOptions, preprocessing: Preprocessing) -> CloudSet:
    spell = spelling_so_far()

    def spell_for_this_set(name: str) -> str:
        return spell(name.replace("data.", "data.eval_") if name.removeprefix("data.") in _OF_EACH_SET else name)

    with spelling_options(spell_for_this_set):
        clouds = open_dataset(root, preprocessing.sampling(**options.reading("eval_")))
    preprocessing.require_fit(clouds.source, clouds.dim)
    if not options.categories:
        return clouds
    picked = clouds.of_classes(options.categories, "data.categories", strict=False)
    if picked.held_out() if clouds.held_out() else picked:
        return picked
    log.warning(f"{clouds.source} has none of the chosen classes, so all of it is scored.")
    return clouds


def _seeded_split(clouds: CloudSet, share: float) -> tuple[CloudSet, CloudSet]:
    """The same for every seed, so that runs can be compared. Training keeps at least two clouds."""
    if len(clouds) < 3:
        return clouds, clouds
    count = min(max(1, round(share * len(clouds))), len(clouds) - 2)
    is_held = np.random.default_rng(0).permutation(len(clouds)) < count
    held = [entry._replace(split="train") for entry in clouds.only(is_held).entries]
    return clouds.only(~is_held), dataclasses.replace(clouds, entries=held)
