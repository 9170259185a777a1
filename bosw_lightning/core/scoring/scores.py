"""The scores of one output against its target. Every command and metric calls :func:`score_pair`.

Let a be the distance from a point of the output to the target, and b the same the other way.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.clouds import Pair
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.nearest import Nearest, nearest_both_ways
from bosw_lightning.core.sphere.randomise import SCORING_DIRECTIONS, even_directions
from bosw_lightning.core.transport.limits import is_quick, refusal_of

from .distances import OUTPUT_SEED, SECOND_SEED, TARGET_SEED, OneWay, both_ways
from .options import AT_THRESHOLDS, Scale, ScoreOptions, with_thresholds

OF_POINTS = ("dcd", "emd", "w2", "sw2", "emd_of_w2")  # these compare how points are spread, and not only surfaces
NEED_THRESHOLD = (*AT_THRESHOLDS, "dcd")
_MOST_SLICED = 250_000  # points in a cloud, for which sw2 takes a second or two


class PairScores(NamedTuple):
    """A sampled score has a ``floor``: that of two samples of one shape. ``left_out`` says why a score is absent."""

    values: dict[str, float]
    floors: dict[str, float]
    left_out: dict[str, str]


def _within(distances: np.ndarray, cutoff: float | None) -> np.ndarray:
    if cutoff is None:
        return distances
    if not len(kept := distances[distances < cutoff]):
        raise BoswError(f"no point is within {option('max_distance')} {cutoff:g} of the other side. Mind its units.")
    return kept


def _of_distances(a: np.ndarray, b: np.ndarray, thresholds: Sequence[float], cutoff: float | None) -> dict[str, float]:
    """The means leave out distances from the ``cutoff`` on. The shares count all."""
    near_a = _within(a, cutoff).astype(np.float64, copy=False)
    near_b = _within(b, cutoff).astype(np.float64, copy=False)
    scores = {"accuracy": near_a.mean(), "completeness": near_b.mean()}
    scores["cd_l1"] = (scores["accuracy"] + scores["completeness"]) / 2
    scores["cd_l2"] = near_a @ near_a / len(near_a) + near_b @ near_b / len(near_b)
    scores["hausdorff"] = max(near_a.max(), near_b.max())
    for number, threshold in enumerate(thresholds):
        precision = np.count_nonzero(a < threshold) / len(a)
        recall = np.count_nonzero(b < threshold) / len(b)
        fscore = 2 * precision * recall / (precision + recall or 1)
        shares = {"fscore": fscore, "precision": precision, "recall": recall}
        if number == 0:
            scores |= shares
        scores |= {f"{name}@{threshold:.12g}": share for name, share in shares.items()}
    return scores


def _dcd(there: Nearest, back: Nearest, alpha: float) -> float:
    """Wu et al.'s density-aware distance. Where a cloud has more points than the other, some may share a neighbour."""
    total = 0.0
    for way, others in ((there, len(back.indices)), (back, len(there.indices))):
        fair_share = max(1.0, len(way.indices) / others)
        credits = np.minimum(fair_share / np.bincount(way.indices).clip(1), 1.0)[way.indices]
        closeness = np.square(way.distances, dtype=np.float64)
        closeness *= -alpha
        total += 1 - np.exp(closeness, out=closeness) @ credits / len(credits)
    return total / 2


def _of_points(
    x: np.ndarray, y: np.ndarray, names: Collection[str], tolerance: float, scale: Scale
) -> dict[str, float]:
    scores = {}
    if "dcd" in names:
        scores["dcd"] = _dcd(*nearest_both_ways(x, y), scale.dcd_alpha)
    if "sw2" in names:
        from bosw_lightning.core.sliced import sliced_distances

        directions = even_directions(SCORING_DIRECTIONS, x.shape[1], 0)
        pair = Pair(x[None], y[None].astype(x.dtype, copy=False))
        (scores["sw2"],), _ = sliced_distances(pair, directions[None], 2.0)
    if "emd" in names or "w2" in names or "emd_of_w2" in names:
        from bosw_lightning.core.transport.plan import plan_between

        if "emd" in names:
            scores["emd"] = plan_between(x, y, tolerance=tolerance).distance
        if "w2" in names or "emd_of_w2" in names:
            plan = plan_between(x, y, p=2, tolerance=tolerance)
            scores["w2"] = plan.distance
            scores["emd_of_w2"] = plan.mass @ np.linalg.norm(x[plan.rows] - y[plan.columns], axis=1)
    return scores


def without_threshold() -> str:
    return (
        "the usual threshold of 0.01 is for targets that measure from 0.32 to 3.2, and these do not. "
        f"Set {option('fscore_threshold')} in their units"
    )


def _why_left_out(name: str, output: Shape, target: Shape, options: ScoreOptions) -> str:
    """A score of points is given where nothing is sampled, or where the count of samples is not our choice."""
    ask = f"{option('n_points')} N gives such a score on N points, with its floor"
    sizes = [len(shape.points) for shape in (output, target) if not shape.is_mesh]
    is_transport = name not in ("dcd", "sw2")
    dim = output.points.shape[1]
    if options.n_points:
        count = min(options.n_points, max(sizes, default=options.n_points))
        return refusal_of(count, count, dim, options.tolerance).rstrip(".") if is_transport else ""
    if not sizes:
        return f"between two meshes, it would mostly measure the gaps between their samples. {ask}"
    if is_transport or len(sizes) == 1:
        is_cheap = is_quick(max(sizes), min(sizes), dim, options.tolerance)
    else:
        is_cheap = name == "dcd" or max(sizes) <= _MOST_SLICED
    return "" if is_cheap else f"all points would take too long, and fewer would mostly measure their own gaps. {ask}"


def _on_samples(output: Shape, target: Shape, names: list[str], options: ScoreOptions, scale: Scale) -> PairScores:
    """A mesh gets as many points as the cloud on the other side, and ``n_points`` limits both."""
    sizes = [len(shape.points) for shape in (output, target) if not shape.is_mesh]
    count = min(options.n_points or math.inf, max(sizes, default=math.inf))
    x = output.sampled(int(count), OUTPUT_SEED)
    y = target.sampled(int(count), TARGET_SEED)
    values = _of_points(x.points, y.points, names, options.tolerance, scale)
    if x is output and y is target:
        return PairScores(values, {}, {})
    whole, sample = (output, x) if y is target else (target, y)
    second = whole.sampled(int(count), SECOND_SEED)
    floors = _of_points(second.points, sample.points, names, options.tolerance, scale)
    return PairScores(values, {name: float(floors[name]) for name in names}, {})


def score_pair(
    output: Shape,
    target: Shape,
    options: ScoreOptions,
    scale: Scale,
    names: Sequence[str] | None = None,
    ways: tuple[OneWay, OneWay] | None = None,
) -> PairScores:
    """``ways`` are the neighbours, if those are known."""
    names = options.names if names is None else names
    thresholds = scale.thresholds
    reasons = {name: _why_left_out(name, output, target, options) for name in names if name in OF_POINTS}
    if not thresholds:
        reasons |= {name: without_threshold() for name in names if name in NEED_THRESHOLD}
    if options.max_distance and "hausdorff" in names:
        reasons["hausdorff"] = f"under {option('max_distance')}, it would only repeat that limit"
    of_points = [name for name, reason in reasons.items() if not reason]

    values: dict[str, Any] = {}
    if any(name not in reasons for name in names) or (ways and "dcd" in of_points):
        there, back = ways or both_ways(output, target, options)
        values |= _of_distances(there.nearest.distances, back.nearest.distances, thresholds, options.max_distance)
        cosines = [way.normal_consistency() for way in (there, back) if "normal_consistency" in names]
        if cosines and None not in cosines:
            values["normal_consistency"] = np.mean(cosines)  # type: ignore[arg-type]
        if "dcd" in of_points and not (output.is_mesh or target.is_mesh or options.n_points):
            of_points.remove("dcd")
            values["dcd"] = _dcd(there.nearest, back.nearest, scale.dcd_alpha)

    sampled = _on_samples(output, target, of_points, options, scale) if of_points else PairScores({}, {}, {})
    values |= sampled.values
    ordered = {
        name: float(values[name])
        for name in with_thresholds(names, thresholds)
        if name in values and not reasons.get(name)
    }
    return PairScores(ordered, sampled.floors, {name: reason for name, reason in reasons.items() if reason})
