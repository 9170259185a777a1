"""Stops a command whose shapes seem to lie on their side. It never turns them: only the user knows which axis is up."""

import sys

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import option
from bosw_lightning.core.frames import UP_AXES
from bosw_lightning.core.io.options import OpenQuestion
from bosw_lightning.core.kernels.nearest import nearest_both_ways

from .model import TrainedModel

_MOST_CLOUDS = 48
_LEAST_REBUILT = 3  # clouds. An autoencoder may well rebuild one shape best when it lies on its side.
# Another axis must beat the usual one by so much in the mean, and by more for few clouds, whose mean is less sure.
_LEAST_GAIN = 0.03
_NOISE = 0.7


def _familiarity(model: TrainedModel, clouds: list[np.ndarray], up_axis: str) -> float:
    """The mean logarithm of how sure a classifier is, or of how near an autoencoder comes."""
    if model.task == "classifier":
        return np.log(model.probabilities(clouds, up_axis).max(1)).mean()
    errors = []
    for cloud, rebuilt in zip(clouds, model.reconstructions(clouds, up_axis)):
        there, back = nearest_both_ways(cloud[:, :3], rebuilt)
        errors.append(np.square(there.distances).mean() + np.square(back.distances).mean())
    return -np.log(np.maximum(errors, sys.float_info.min)).mean()


def require_likely_axis(model: TrainedModel, clouds: CloudSet, usual: str) -> None:
    preprocessing = model.preprocessing
    has_up_axis = preprocessing.dim == 3 and preprocessing.normalise and not preprocessing.align
    if not has_up_axis or (model.task == "autoencoder" and len(clouds) < _LEAST_REBUILT):
        return
    count = min(len(clouds), _MOST_CLOUDS)
    some = [clouds[number * len(clouds) // count] for number in range(count)]
    means = {axis: _familiarity(model, some, axis) for axis in UP_AXES}
    best = max(means, key=means.__getitem__)
    if means[best] - means[usual] > _LEAST_GAIN + _NOISE / count:
        flag = option("up_axis")
        raise OpenQuestion(
            f"{clouds.source}: {usual.upper()} would be taken as up, but the model knows these shapes clearly better "
            f"with {best.upper()} up. Say which is right: {flag} {best}, or {flag} {usual}."
        )
