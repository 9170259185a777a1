"""Transport for each pair of a batch, on all cores."""

import math
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.arguments import pair_at
from bosw_lightning.core.clouds import NotFinite, Pair
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.machine import on_threads

from .plan import ArrayPlan, plan_between

Plans = list[ArrayPlan | None]  # a pair that is not finite has none


class Matching(NamedTuple):
    """``x[i]`` goes to ``y[indices[i]]``; padding has -1. W_p lies from ``lower_bound`` to ``distance``."""

    indices: Any
    distance: Any
    lower_bound: Any


def plans_of(pair: Pair, p: float, tolerance: float) -> Plans:
    """For a flattened pair of arrays."""

    def plan(number: int) -> ArrayPlan | None:
        try:
            return plan_between(*pair_at(pair, number), p=p, tolerance=tolerance)
        except NotFinite:
            return None

    return on_threads(plan, range(len(pair.x)))


def distances_of(plans: Plans) -> np.ndarray:
    return np.array([plan.distance if plan else math.nan for plan in plans])


def _require_equal_sizes(pair: Pair) -> None:
    for number in range(len(pair.x)):
        x, y, *weights = pair_at(pair, number)
        n, m = (len(cloud) if each is None else np.count_nonzero(each) for cloud, each in zip((x, y), weights))
        if n != m:
            raise BoswError(
                f"a one-to-one matching needs clouds of one size, and these have {n:,} and {m:,} points. "
                "Resample one, or use earth_movers_distance, which splits points."
            )


def best_matchings(pair: Pair, p: float, tolerance: float) -> tuple[Matching, Plans]:
    """In the type of the clouds. A proved gap that is too small for that type, or is only rounding, is no gap."""
    _require_equal_sizes(pair)
    plans = plans_of(pair, p, tolerance)
    like = pair.x
    indices = np.full(like.shape[:2], -1)
    for row, plan in zip(indices, plans):
        if plan:
            row[plan.rows] = plan.columns
    distances = distances_of(plans).astype(like.dtype)
    bounds = np.array([plan.lower_bound if plan else math.nan for plan in plans], like.dtype)
    return Matching(indices, distances, np.where(distances <= (1 + tolerance) * bounds, bounds, distances)), plans
