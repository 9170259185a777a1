"""Could two clouds be samples of one shape? A permutation test, whose statistic is the sliced distance with p = 1."""

import numpy as np
import torch

from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.randomness import stream, thinned
from bosw_lightning.nn.losses.functional import fixed_directions

MOST_POINTS = 50_000  # of each cloud
SHUFFLES = 1023


def p_value(x: np.ndarray, y: np.ndarray, n_projections: int, seed: int, standardise: bool) -> float:
    """How often a shuffle of the two clouds' labels gives at least their distance. The points are sorted only once."""
    from bosw_lightning.core.kernels.quantiles import labelled_costs
    from bosw_lightning.core.kernels.vectors import WIDTH

    x, y = thinned(x, MOST_POINTS), thinned(y, MOST_POINTS)
    pooled = np.concatenate([x, y]) - y[0]
    spans = np.abs(pooled).max(0 if standardise else None)
    pooled /= np.where(spans > 0, spans, 1)
    if standardise:
        pooled /= np.where(pooled.std(0) > 0, pooled.std(0), 1)
    projections = fixed_directions(min(n_projections, 256), torch.from_numpy(pooled), seed).numpy() @ pooled.T
    orders = projections.argsort(1)
    gaps = np.diff(np.take_along_axis(projections, orders, 1))
    masses = np.repeat([float(len(y)), -float(len(x))], [len(x), len(y)])  # whole numbers, so ties stay exact

    def costs(block: int) -> np.ndarray:
        shuffled = stream(seed, block, 1).permuted(np.tile(masses[:, None], WIDTH), axis=0)
        if block == 0:
            shuffled[:, 0] = masses
        return labelled_costs(np.ascontiguousarray(shuffled), orders, gaps)

    found = np.concatenate(on_threads(costs, range((SHUFFLES + 1) // WIDTH)))
    return float((found >= found[0]).mean())
