"""The model and the data of the commands that use a trained autoencoder."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.progress import progress_bar
from ..data.cloudset import CloudSet
from ..data.opening import open_dataset
from ..inference.model import TrainedModel


def open_input(model: TrainedModel, path: Path, options: Namespace) -> tuple[CloudSet, str]:
    """A file or dataset, read as the run read its own, and its up axis."""
    clouds = open_dataset(path, model._how.sampling(options.key))
    model._how.require_fit(clouds.source, clouds.dim)
    return clouds, options.up_axis or model._how.up_axis_of(clouds)


def with_progress(clouds: CloudSet, doing: str) -> Iterator[np.ndarray]:
    return iter(progress_bar(clouds, doing, shown=len(clouds) > 1, unit="cloud"))
