"""Could two clouds be samples of one shape? A permutation test, for points that were drawn independently.

It looks at two things: the sliced distance with p = 1, which sees a change of the whole; and how many of a point's
neighbours are from its own cloud, which sees a small part that only one cloud has.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.randomness import stream, thinned
from bosw_lightning.core.sphere.randomise import even_directions

MOST_POINTS = 50_000  # of each cloud
SHUFFLES = 1023
_MOST_DIRECTIONS = 256
_NEIGHBOURS = 5
_RANKS = 24  # of the neighbours whose spacing shows how points were drawn
_PROBES = 2000
_UNEVEN = 0.5  # in the logarithm of a spacing; a surface with noise reaches 0.4


class Verdict(NamedTuple):
    """``p_value`` is None where the test does not hold, and ``sentence`` then says why."""

    p_value: float | None
    sentence: str


def _dependence(cloud: np.ndarray) -> str:
    """How the points depend on each other, if they plainly do.

    For independent points, ``k * log(d[k + 1] / d[k])`` has the same mean for each k, where d[k] is the distance to the
    k-th neighbour. On a grid, some neighbours are equally far. In a clump, there is a jump to the next clump.
    """
    ranks = min(_RANKS, len(cloud) // 8)
    if ranks < 4:
        return ""
    probes = thinned(cloud, _PROBES)
    distances = KDTree(cloud).query(probes, ranks + 2)[0][:, 1:].clip(1e-300)
    spacings = np.diff(np.log(distances)).mean(0) * np.arange(1, ranks + 1)
    unevenness = np.log(spacings.clip(1e-12) / spacings.mean().clip(1e-9))
    allowed = _UNEVEN + 3 / math.sqrt(len(probes))
    if unevenness[0] < -allowed:
        return "evenly spaced, as on a scanner's grid"
    return "in clumps or on a pattern" if np.abs(unevenness).max() > allowed else ""


def _p_value(x: np.ndarray, y: np.ndarray, n_projections: int, seed: int) -> float:
    """How often a shuffle of the two clouds' labels is as extreme, in either statistic. The points are sorted once."""
    from bosw_lightning.core.kernels.quantiles import labelled_costs
    from bosw_lightning.core.kernels.vectors import WIDTH

    pooled = np.concatenate([x, y])
    projections = even_directions(min(n_projections, _MOST_DIRECTIONS), pooled.shape[1], seed) @ pooled.T
    orders = projections.argsort(1)
    gaps = np.diff(np.take_along_axis(projections, orders, 1))
    ranks = list(range(2, 2 + min(_NEIGHBOURS, len(pooled) - 1)))
    neighbours = KDTree(pooled).query(pooled, ranks, eps=0.0 if pooled.shape[1] <= 8 else 3.0)[1]
    masses = np.repeat([float(len(y)), -float(len(x))], [len(x), len(y)])  # whole numbers, so ties stay exact

    def statistics(block: int) -> np.ndarray:
        shuffled = stream(seed, block, 1).permuted(np.tile(masses[:, None], WIDTH), axis=0)
        if block == 0:
            shuffled[:, 0] = masses
        is_x = shuffled > 0
        alike = sum((is_x == is_x[column]).sum(0) for column in neighbours.T)
        return np.stack([labelled_costs(np.ascontiguousarray(shuffled), orders, gaps), alike])

    found = np.concatenate(on_threads(statistics, range((SHUFFLES + 1) // WIDTH)), 1)
    extremes = rankdata(-found, "max", axis=1).min(0)
    return float((extremes <= extremes[0]).mean())


def two_sample_test(x: np.ndarray, y: np.ndarray, n_projections: int, seed: int, standardise: bool) -> Verdict:
    """A point that stands several times was drawn once, and counts once."""
    pooled = np.concatenate([x, y]) - y[0]
    spans = np.abs(pooled).max(0 if standardise else None)
    pooled /= np.where(spans > 0, spans, 1)
    if standardise:
        pooled /= np.where(pooled.std(0) > 0, pooled.std(0), 1)
    clouds = [np.unique(cloud, axis=0) for cloud in np.split(pooled, [len(x)])]
    for name, cloud in zip(("first", "second"), clouds):
        if how := _dependence(cloud):
            return Verdict(
                None, f"No verdict: the {name} cloud's points are {how}, and the test needs independent ones."
            )

    first, second = (Shape(cloud).sampled(MOST_POINTS, side).points for side, cloud in enumerate(clouds))
    chance = _p_value(first, second, n_projections, seed)
    verdict = "They differ by more than chance" if chance < 0.05 else "They could be two samples of one shape"
    counts = f"{len(first):,} and {len(second):,} distinct points"
    return Verdict(chance, f"p-value: {chance:.3g}, from {SHUFFLES:,} shuffles of {counts}. {verdict}.")
