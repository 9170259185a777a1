"""The sets to train, validate and test on, which the ``data:`` settings stand for."""

import dataclasses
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
_OWN = ("key", "variant", "include", "exclude")  # the set of eval_root has its own


class Scored(NamedTuple):
    clouds: CloudSet
    up_axis: str

    def __str__(self) -> str:
        split = self.clouds.entries[0].split
        part = f"the {split} split" if split in ("val", "test") else "a part that is held out" if split else "all"
        return f"{len(self.clouds):,} of {self.clouds.source} ({part}, {self.up_axis.upper()} up)"


class Sets(NamedTuple):
    train: CloudSet
    validation: Scored
    test: Scored
    preprocessing: Preprocessing
    eval_root: str | None  # if it was used


def open_sets(options: DataOptions, spare_root: Path | None = None) -> Sets:
    """Without a ``root``, the shapes are generated. ``spare_root`` is scored if the training set holds nothing out."""
    rules = options.rules
    preprocessing = Preprocessing(
        options.n_points, align=options.align, columns=options.columns, views=options.partial_views
    )
    preprocessing = dataclasses.replace(preprocessing, features=tuple(options.features or ()), rules=rules)
    sampling = preprocessing.sampling(**options.reading(), asks=rules > 1)
    if options.root:
        whole = open_dataset(Path(options.root), sampling)
    else:
        whole = demo_set(sampling.points, preprocessing.features)
    _require_coordinates(whole, options)
    if options.categories:
        whole = whole.of_classes(options.categories, "data.categories")
    preprocessing = dataclasses.replace(
        preprocessing, dim=whole.dim, layout=whole.layout, up_axis=options.up_axis or whole.up_axis or "y"
    )
    if not (train := whole.of_split("train")):
        raise BoswError(f"{whole.source} has no training split, only {' and '.join(whole.splits())}. Name another set.")

    eval_root = options.eval_root or (spare_root if rules == 1 or not whole.held_out() else None)
    scored = _other_set(Path(eval_root), options, preprocessing) if eval_root else whole
    test, validation = scored.held_out(), scored.of_split("val")
    if eval_root and not test:
        test = validation = scored
    validation = validation or whole.of_split("val")
    if options.val_share and not whole.of_split("val"):
        train, validation = _seeded_split(train, options.val_share)
    if not (test or validation):
        train, test = _seeded_split(train, _HELD_OUT_SHARE)
    parts = [train, (test if rules == 1 else validation) or test, test or validation]
    if options.partial_views:
        parts = list(map(_with_views, parts))

    classes = _classes(parts) if options.labels else ()
    scale = _largest_radius(train) if options.shared_scale else None
    preprocessing = dataclasses.replace(
        preprocessing, crop=options.crop, depth_views=options.depth_views, classes=classes, scale=scale
    )

    def placed(clouds: CloudSet) -> Scored:
        is_own = bool(eval_root) and clouds.source != scored.source
        return Scored(
            clouds, preprocessing.up_axis if is_own else options.eval_up_axis or preprocessing.up_axis_of(clouds)
        )

    return Sets(parts[0], placed(parts[1]), placed(parts[2]), preprocessing, str(eval_root) if eval_root else None)


def _require_coordinates(clouds: CloudSet, options: DataOptions) -> None:
    columns, features = option("data.columns"), option("data.features")
    if clouds.dim != 3 and (options.columns != "all" or options.features or options.depth_views):
        raise BoswError(
            f"{clouds.source}: its points have {clouds.dim} coordinates, not 3. Set {columns} to xyz to use the first "
            f"three, or to all to train in that dimension; or name its normals or colors with {features}."
        )
    if clouds.dim <= 3 or options.rules == 1:
        return
    values = np.concatenate([clouds[at][:256] for at in range(0, len(clouds), -(-len(clouds) // 8))])
    is_level = ((values >= 0) & (values <= 255) & (values % 1 == 0)).all(0)
    if clouds.dim <= 11 and is_level[3:].sum() >= 3 and values[:, is_level].max() > 1 and not is_level[:3].all():
        raise BoswError(
            f"{clouds.source}: three of its columns look like colours from 0 to 255, which {columns} all would take "
            f"for coordinates. Use {features} colors in its place; if they are coordinates, scale them like the others."
        )
    if values[:, 3:].std(0).max() > 20 * values[:, :3].std(0).max():
        log.warning(f"{clouds.source}: with {columns} all, later columns dwarf the first three. Scale them alike.")


def _classes(parts: list[CloudSet]) -> tuple[str, ...]:
    classes = tuple(parts[0].classes())
    for clouds in parts:
        for entry in (entry for entry in clouds.entries if not entry.label):
            raise BoswError(
                f"{clouds.source}: {entry.name} has no class, which {option('data.labels')} needs. "
                "Give each class a folder, or list the shapes in a manifest with a label column."
            )
        if unseen := [name for name in clouds.classes() if name not in classes]:
            log.warning(f"{clouds.source}: the class '{unseen[0]}' is scored, but has no shape to train on.")
    return tuple(dataclasses.replace(parts[0], entries=[e for part in parts for e in part.entries]).classes())


def _largest_radius(clouds: CloudSet) -> float:
    parts = (part.points for rows in clouds.chunks() for part in rectangular_parts(read_batch(clouds, rows, (), None)))
    radii = (Normalise().frames(own).scale[(own != own[:, :1]).any((1, 2))].flatten().tolist() for own in parts)
    return max((radius for own in radii for radius in own), default=1.0)


def _with_views(clouds: CloudSet) -> CloudSet:
    if not (kept := clouds.where(lambda entry: bool(entry.views))):
        raise BoswError(
            f"{clouds.source} has no partial views. "
            f"Use {option('data.depth_views')} in place of {option('data.partial_views')}."
        )
    if len(kept) < len(clouds):
        log.warning(f"{clouds.source}: {len(clouds) - len(kept):,} shapes have no partial view, and are left out.")
    return kept


def warn_of_overlap(sets: Sets) -> None:
    """A cloud that is trained on scores too well."""
    if sets.train.entries == sets.test.clouds.entries[: len(sets.train) + 1] and not sets.eval_root:
        return
    trained = dict(zip(sets.train.signatures(), sets.train.entries)) if sets.train.layout != "demo" else {}
    for clouds in {str(each): each.clouds for each in (sets.validation, sets.test) if trained}.values():
        if pairs := [
            (entry, trained[own]) for own, entry in zip(clouds.signatures(), clouds.entries) if own in trained
        ]:
            log.warning(
                f"{len(pairs):,} of the {len(clouds):,} evaluation clouds are also in the training set, "
                f"which flatters the scores. For one, {pairs[0][0].name} is the same cloud as {pairs[0][1].name}."
            )


def _other_set(root: Path, options: DataOptions, preprocessing: Preprocessing) -> CloudSet:
    spell = spelling_so_far()
    with spelling_options(lambda name: spell(name.replace("data.", "data.eval_") if name[5:] in _OWN else name)):
        clouds = open_dataset(root, preprocessing.sampling(**options.reading("eval_"), asks=preprocessing.rules > 1))
    preprocessing.require_fit(clouds.source, clouds.dim)
    if options.categories:
        if (picked := clouds.of_classes(options.categories, "data.categories", strict=False)).held_out() or (
            picked and not clouds.held_out()
        ):
            return picked
        log.warning(f"{clouds.source} has none of the chosen classes, so all of it is scored.")
    return clouds


def _seeded_split(clouds: CloudSet, share: float) -> tuple[CloudSet, CloudSet]:
    """The same for every seed, so that runs can be compared."""
    if len(clouds) < 3:
        log.warning(f"{clouds.source} is too small to hold any cloud out, so it is scored on what it trains on.")
        return clouds, clouds
    is_held = np.random.default_rng(0).permutation(len(clouds)) < min(
        max(1, round(share * len(clouds))), len(clouds) - 2
    )
    train = [entry for entry, out in zip(clouds.entries, is_held) if not out]
    held = [entry._replace(split="train") for entry, out in zip(clouds.entries, is_held) if out]
    return dataclasses.replace(clouds, entries=train), dataclasses.replace(clouds, entries=held)
