"""Could two clouds be samples of one shape? A permutation test, for points that were drawn independently.

It looks at two things: the sliced distance with p = 1, which sees a change of the whole; and how many of a point's
neighbours are from its own cloud, which sees a small part that only one cloud has.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.neighbours import k_nearest
from bosw_lightning.core.randomness import stream, thinned
from bosw_lightning.core.sphere.randomise import even_directions

MOST_POINTS = 50_000  # of each cloud
SHUFFLES = 1023
_MOST_DIRECTIONS = 256
_NEIGHBOURS = 5
_RANKS = 24  # of the neighbours whose spacing shows how points were drawn
_PROBES = 2000
_EVEN = "evenly spaced, as on a scanner's grid"
_IN_LINES = "evenly spaced along lines"
_CLEAR = 0.01  # the p-value from which evenly spaced clouds are said to differ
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
    distances = k_nearest(probes, cloud, ranks + 2).distances[:, 1:].clip(1e-300)
    spacings = np.diff(np.log(distances)).mean(0) * np.arange(1, ranks + 1)
    unevenness = np.log(spacings.clip(1e-12) / spacings.mean().clip(1e-9))
    allowed = _UNEVEN + 3 / math.sqrt(len(probes))
    widening = np.median(distances / distances[:, :1], axis=0)
    if unevenness[0] < -allowed and widening[-1] < ranks:
        return _EVEN if widening[_NEIGHBOURS - 1] < 2 else _IN_LINES
    return "in clumps or on a pattern" if np.abs(unevenness).max() > allowed else ""


def _p_value(x: np.ndarray, y: np.ndarray, n_projections: int, seed: int, count: int) -> float:
    """How often a shuffle of the labels is as extreme, in the sliced distance or among ``count`` neighbours."""
    from bosw_lightning.core.kernels.quantiles import labelled_costs
    from bosw_lightning.core.kernels.vectors import WIDTH

    pooled = np.concatenate([x, y])
    projections = even_directions(min(n_projections, _MOST_DIRECTIONS), pooled.shape[1], seed) @ pooled.T
    orders = projections.argsort(1)
    gaps = np.diff(np.take_along_axis(projections, orders, 1))
    slack = 0.0 if pooled.shape[1] <= 8 else 3.0
    neighbours = k_nearest(pooled, pooled, min(count + 1, len(pooled)), slack).indices[:, 1:]
    masses = np.repeat([float(len(y)), -float(len(x))], [len(x), len(y)])  # whole numbers, so ties stay exact

    def statistics(block: int) -> np.ndarray:
        shuffled = stream(seed, block, 1).permuted(np.tile(masses[:, None], WIDTH), axis=0)
        if block == 0:
            shuffled[:, 0] = masses
        is_x = shuffled > 0
        alike = sum(((is_x == is_x[column]).sum(0) for column in neighbours.T), np.zeros(WIDTH))
        return np.stack([labelled_costs(np.ascontiguousarray(shuffled), orders, gaps), alike])

    areas = np.concatenate(on_threads(statistics, range((SHUFFLES + 1) // WIDTH)), 1)
    extremes = rankdata(-areas, "max", axis=1).min(0)
    return float((extremes <= extremes[0]).mean())


def two_sample_test(x: np.ndarray, y: np.ndarray, n_projections: int, seed: int, standardise: bool) -> Verdict:
    """A point that stands several times was drawn once, and counts once."""
    pooled = np.concatenate([x, y]) - y[0]
    spans = np.abs(pooled).max(0 if standardise else None)
    pooled /= np.where(spans > 0, spans, 1)
    if standardise:
        pooled /= np.where(pooled.std(0) > 0, pooled.std(0), 1)
    clouds = [np.unique(cloud, axis=0) for cloud in np.split(pooled, [len(x)])]
    faults = {name: how for name, cloud in zip(("first", "second"), clouds) if (how := _dependence(cloud))}
    first, second = (Shape(cloud).sampled(MOST_POINTS, side).points for side, cloud in enumerate(clouds))
    counts = f"{SHUFFLES:,} shuffles of {len(first):,} and {len(second):,} distinct points"
    if not faults:
        chance = _p_value(first, second, n_projections, seed, _NEIGHBOURS)
        verdict = "They differ by more than chance" if chance < 0.05 else "They could be two samples of one shape"
        return Verdict(chance, f"p-value: {chance:.3g}, from {counts}. {verdict}.")
    # Even samples of one shape are more alike than random ones, which makes the test cautious. But a point on a scan
    # line has its neighbours on that line, whatever the other cloud is.
    if set(faults.values()) <= {_EVEN, _IN_LINES}:
        chance = _p_value(first, second, n_projections, seed, 0 if _IN_LINES in faults.values() else _NEIGHBOURS)
        if chance < _CLEAR:
            return Verdict(chance, f"p-value: at most {chance:.3g}, from {counts}. They differ by more than chance.")
    name, how = max(faults.items(), key=lambda fault: fault[1] not in (_EVEN, _IN_LINES))
    return Verdict(None, f"No verdict: the {name} cloud's points are {how}, and the test needs independent ones.")
