"""Finds which axis of some clouds is up: the one with which a network knows them best."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import log, option
from bosw_lightning.core.frames import UP_AXES

Familiarity = Callable[[list[np.ndarray], str], np.ndarray]

_MOST_CLOUDS = 48
# Another axis must beat the usual one by so much in the mean, and by more for few clouds, whose mean is less sure.
_LEAST_GAIN = 0.03
_NOISE = 0.3


def find_up_axis(familiarity: Familiarity, clouds: Sequence[np.ndarray] | CloudSet, usual: str) -> str:
    count = min(len(clouds), _MOST_CLOUDS)
    some = [clouds[number * len(clouds) // count] for number in range(count)]
    means = {axis: familiarity(some, axis).mean() for axis in UP_AXES}
    best = max(means, key=means.__getitem__)
    if not means[best] - means[usual] > _LEAST_GAIN + _NOISE / math.sqrt(count):
        return usual
    log.warning(
        f"The model knows these shapes best with {best.upper()} up, so that is taken. "
        f"If it is wrong, set {option('up_axis')} to {usual}."
    )
    return best
