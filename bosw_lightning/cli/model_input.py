"""The model and the data of the commands that use a trained autoencoder."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.errors import BoswError
from .._support.progress import progress_bar
from ..data.cloudset import CloudSet
from ..data.opening import open_dataset
from ..inference import TrainedModel, load_model


def open_model(options: Namespace) -> TrainedModel:
    return load_model(options.run, options.device, allow_import=options.allow_import)


def open_one(model: TrainedModel, path: Path, options: Namespace) -> CloudSet:
    clouds, _ = open_input(model, path, options)
    if len(clouds) > 1:
        raise BoswError(f"{path} holds {len(clouds):,} shapes. Name one file with one shape.")
    return clouds


def open_input(model: TrainedModel, path: Path, options: Namespace, views: bool = False) -> tuple[CloudSet, str]:
    """A file or dataset, read as the run read its own, and its up axis."""
    how = model.preprocessing if views else model.preprocessing.of_whole_clouds()
    clouds = open_dataset(path, how.sampling(options.key, variant=options.variant if path.is_dir() else None))
    model.preprocessing.require_fit(clouds.source, clouds.dim)
    return clouds, options.up_axis or model.preprocessing.up_axis_of(clouds)


def with_progress(clouds: CloudSet, doing: str) -> Iterator[np.ndarray]:
    return iter(progress_bar(clouds, doing, shown=len(clouds) > 1, unit="cloud"))
