"""SW2 of one pair of float32 clouds of one size, from arrays to arrays."""

import numpy as np

from . import general
from .bitonic import LANES
from .paired import run_paired
from .scaling import measure
from .slices import MATMUL_DIM, NETWORK_POINTS, even_weights, run_on_threads


def covers(points: int, dim: int, directions: int) -> bool:
    return points <= NETWORK_POINTS and dim <= MATMUL_DIM and directions > 0


def solve(
    x: np.ndarray, y: np.ndarray, directions: np.ndarray, probes: np.ndarray, *needs: bool
) -> tuple[np.ndarray, np.ndarray, float, list[np.ndarray | None]]:
    """The distance, each direction's cost, and a factor with what it turns into the distance's gradients."""
    (n, dim), slices = x.shape, len(directions)
    x, y, weights = np.ascontiguousarray(x)[None], np.ascontiguousarray(y)[None], even_weights(n)
    centre, units = np.empty((1, dim), np.float32), np.empty(1, np.float32)
    measure(x, y, probes, centre, units.view(np.int32))
    (xs, ys), finite = np.empty((2, 1, dim, n)), np.ones(1, np.bool_)
    general.load(x, weights, centre, units, xs, finite)
    general.load(y, weights, centre, units, ys, finite)

    thetas = np.ascontiguousarray(directions, np.float64)[None]
    shares, costs = np.full((1, slices), 1 / slices), np.full((1, slices), np.nan)
    batch = general.Batch(xs, ys, finite, weights, weights, thetas, shares, costs, 2.0, False)
    gradients: list[np.ndarray | None] = [None, None]
    for side, copies in enumerate(run_on_threads(run_paired, LANES, batch, *needs)):
        if needs[side]:
            general.add_copies(copies, finite, total := np.empty((1, n, dim), np.float32))
            gradients[side] = total[0]

    mean, unit = costs.sum() / slices, float(units[0])
    with np.errstate(all="ignore"):
        root = np.sqrt(mean)
        slope = float(root / (2 * mean)) if mean else 0.0
        return np.array(root * unit, np.float32), (costs[0] * (unit * unit)).astype(np.float32), slope, gradients
