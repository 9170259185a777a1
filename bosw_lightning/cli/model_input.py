"""The model and the data of the commands that use a trained network."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.datasets.opening import open_dataset
from bosw_lightning.core.errors import BoswError, log
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.datamodules.options import DataOptions
from bosw_lightning.datamodules.sets import Sets, open_sets
from bosw_lightning.inference import TrainedModel, load_model

from .arguments import reading


def open_model(options: Namespace, task: str | None = None) -> TrainedModel:
    model = load_model(options.run, options.device, allow_import=options.allow_import)
    if task:
        model.require_task(task)
    return model


def open_one(model: TrainedModel, path: Path, options: Namespace) -> CloudSet:
    clouds, _ = open_input(model, path, options)
    if len(clouds) > 1:
        raise BoswError(f"{path} holds {len(clouds):,} shapes. Name one file with one shape.")
    return clouds


def open_input(model: TrainedModel, path: Path, options: Namespace, views: bool = False) -> tuple[CloudSet, str]:
    """A file or dataset, read as the run read its own, and its up axis."""
    preprocessing = model.preprocessing
    clouds = open_dataset(path, preprocessing.sampling(**reading(options), views=views and preprocessing.views))
    preprocessing.require_fit(clouds.source, clouds.dim)
    return clouds, options.up_axis or preprocessing.up_axis_of(clouds)


def own_roots(model: TrainedModel) -> list[Path]:
    return [Path(root) for name in ("root", "eval_root") if (root := (model.data_options or {}).get(name))]


def open_own(model: TrainedModel) -> Sets:
    """The sets that the run itself used."""
    if model.data_options is None:
        raise BoswError("this model was trained on a loader of your own. Name a dataset after the run.")
    try:
        sets = open_sets(dataclasses.replace(DataOptions(**model.data_options), rules=model.preprocessing.rules))
    except BoswError as error:
        raise BoswError(
            f"cannot open the run's own data ({str(error).rstrip('.')}). Name a dataset after the run."
        ) from None
    if model.fingerprint not in (None, sets.train.fingerprint(sets.preprocessing.classes)):
        log.warning(
            "The run's data has changed, or is now read differently. These scores may not compare with its own."
        )
    return sets


def with_progress(clouds: CloudSet, doing: str) -> Iterator[np.ndarray]:
    return iter(progress_bar(clouds, doing, shown=len(clouds) > 1, unit="cloud"))
