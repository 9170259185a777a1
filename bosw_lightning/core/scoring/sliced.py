"""The sliced distance as a score: always on the same evenly spread directions, whatever trained the model."""

import math

import numpy as np

from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS, even_directions
from bosw_lightning.core.transport.line import staircase

_CHUNK_VALUES = 1 << 20
_PROBES = 18


def sw2(x: np.ndarray, y: np.ndarray) -> float:
    directions = even_directions(SCORING_DIRECTIONS, x.shape[1], 0)
    if x.dtype == y.dtype == np.float32 and len(x) == len(y):  # as in validation, where the loss's kernel is faster
        from bosw_lightning.core.kernels.slices import covers_pair, solve_pair

        if covers_pair(len(x), x.shape[1], len(directions)):
            return float(solve_pair(x, y, directions, np.arange(_PROBES) * len(x) // _PROBES, False, False).distance)

    rows, columns, mass = staircase(np.full(len(x), float(len(y))), np.full(len(y), float(len(x))))
    is_real = mass > 0
    shares = mass[is_real] / mass.sum()
    centred = [(cloud - y[0].astype(np.float64)).T for cloud in (x, y)]

    def summed_costs(part: np.ndarray) -> float:
        first, second = (np.sort(part @ cloud) for cloud in centred)
        if len(x) != len(y):
            first = first.take(rows[is_real], 1)
            second = second.take(columns[is_real], 1)
        return float((np.square(first - second) @ shares).sum())

    parts = np.array_split(directions, min(len(directions), 1 + len(directions) * len(rows) // _CHUNK_VALUES))
    return math.sqrt(sum(on_threads(summed_costs, parts)) / len(directions))
