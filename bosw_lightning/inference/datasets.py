"""The data that a trained network is given: read as its run read its own, upright, and without what it trained on."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.datamodules.record import ShapeRecord, recorded_shapes, reopened
from bosw_lightning.datamodules.sets import Scored, Sets

from .model import TrainedModel
from .up_axis import require_likely_axis


@dataclass(frozen=True)
class Source:
    """What a command's flags say about its data. Without a ``path``, it is the run's own."""

    path: Path | None
    reading: dict[str, Any] = field(default_factory=dict)
    up_axis: str | None = None
    split: str | None = None
    categories: Sequence[str] | None = None


def roots_of(model: TrainedModel) -> list[Path]:
    return [Path(root) for name in ("root", "eval_root") if (root := model.notes.get("data", {}).get(name))]


def open_input(model: TrainedModel, source: Source, views: bool = False) -> Scored:
    """All of a file or dataset, and its up axis."""
    assert source.path is not None
    preprocessing = model.preprocessing
    clouds = open_dataset(source.path, preprocessing.sampling(**source.reading, views=views and preprocessing.views))
    preprocessing.require_fit(clouds.source, clouds.dim)
    usual = preprocessing.up_axis_of(clouds)
    is_settled = clouds.states_its_axis or source.path.resolve() in [root.resolve() for root in roots_of(model)[:1]]
    if not (source.up_axis or is_settled):
        require_likely_axis(model, clouds, usual)
    return Scored(clouds, source.up_axis or usual)


def open_one(model: TrainedModel, source: Source) -> Scored:
    opened = open_input(model, source)
    if len(opened.clouds) > 1:
        raise BoswError(f"{source.path} holds {len(opened.clouds):,} shapes. Name one file with one shape.")
    return opened


def sets_of(model: TrainedModel) -> Sets:
    """Those that the run itself used. A part that it held out by lot is found again, even if files were added since."""
    try:
        sets, is_unchanged = reopened(model.notes)
    except BoswError as error:
        cause = str(error).rstrip(".")
        raise BoswError(f"cannot open the run's own data ({cause}). Name a dataset after the run.") from None
    record = ShapeRecord.in_checkpoint(model.notes)
    test, up_axis = sets.test
    if record and test.entries[0].split == "train" and test.source == sets.train.source:
        pool = dataclasses.replace(test, entries=list(dict.fromkeys(test.entries + sets.train.entries)))
        is_still_held = is_unchanged and "settings" in model.notes
        if not is_still_held and (held := pool.only(pool.is_among(record.held_out, model.preprocessing.pose(up_axis)))):
            return sets._replace(test=Scored(held, up_axis))
    if not is_unchanged:
        log.warning("The run's data has changed since it trained, so these scores may not compare with its own.")
    return sets


def remark_on(trained_on: int | None) -> str:
    if trained_on is None:
        return "This run has no record of what it trained on, so give it only other shapes."
    return (
        f"{trained_on:,} shapes were left out, since the run trained on them. "
        "This looks for copies only, and not for new samples of the same shapes."
    )


class Unseen(NamedTuple):
    """``trained_on`` counts the shapes that were left out. It is None where the run cannot tell."""

    clouds: CloudSet
    up_axis: str
    trained_on: int | None


def is_trained_on(model: TrainedModel, clouds: CloudSet, up_axis: str) -> np.ndarray | None:
    record = recorded_shapes(model.notes)
    return None if record is None else clouds.is_among(record.trained, model.preprocessing.pose(up_axis))


def unseen(model: TrainedModel, clouds: CloudSet, up_axis: str) -> Unseen:
    is_seen = is_trained_on(model, clouds, up_axis)
    if is_seen is None:
        return Unseen(clouds, up_axis, None)
    if is_seen.all():
        raise BoswError(
            f"the run trained on all {len(clouds):,} of these shapes of {clouds.source}, or on their copies, so a "
            "score would say nothing. Name shapes that it has not seen."
        )
    return Unseen(clouds.only(~is_seen), up_axis, int(is_seen.sum()))


def to_be_scored(model: TrainedModel, source: Source, views: bool = False) -> Scored:
    """By default a dataset's test split, else its val split, else all of it; without one, the run's own test set."""
    if source.path is not None:
        whole, up_axis = open_input(model, source, views)
        clouds = whole.chosen(source.split, source.categories, whole.held_out())
        if len(clouds) < len(whole) and not source.split:
            log.info(f"Taking {len(clouds):,} of {len(whole):,} shapes. {option('split')} all takes every split.")
        return Scored(clouds, up_axis)
    if source.split:
        raise BoswError(f"{option('split')} picks from a dataset that you name. Add DATA after the run.")
    clouds, up_axis = sets_of(model).test
    return Scored(clouds.chosen(None, source.categories), source.up_axis or up_axis)


def with_progress(clouds: CloudSet, doing: str) -> Iterator[np.ndarray]:
    return iter(progress_bar(clouds, doing, shown=len(clouds) > 1, unit="cloud"))
