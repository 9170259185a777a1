"""The earth mover's distance and the best matching, for batches of tensors."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.clouds import NotFinite
from bosw_lightning.core.errors import BoswError, require_number
from bosw_lightning.core.machine import on_threads
from bosw_lightning.core.transport.plan import Plan

from .clouds import Array, Clouds, Pair, as_pair, batch_shape, flattened
from .moments import power_mean
from .neighbours import gather
from .plans import distance_slope, weights_term
from .precision import widest_float
from .tracing import outside_compiler


class Matching(NamedTuple):
    """``x[i]`` goes to ``y[indices[i]]``; padding has -1. W_p lies from ``lower_bound`` to ``distance``."""

    indices: Tensor
    distance: Tensor
    lower_bound: Tensor


def _weights_of(pair: Pair, number: int) -> list[Tensor | None]:
    """Weights that all clouds share have a batch of one."""
    return [None if weights is None else weights[number % len(weights)] for weights in (pair.x_weights, pair.y_weights)]


def _plans(pair: Pair, p: float, tolerance: float) -> list[Plan | None]:
    """For a flattened pair. Clouds that are not finite have none."""
    from bosw_lightning.core.transport.problems import plan_between

    require_number("p", p, 1)
    require_number("tolerance", tolerance, 0)
    on_cpu = Pair(*(part if part is None else part.detach().cpu() for part in pair))  # type: ignore[arg-type]

    def plan(number: int) -> Plan | None:
        x_weights, y_weights = _weights_of(on_cpu, number)
        clouds = on_cpu.x[number], on_cpu.y[number]
        try:
            return plan_between(*clouds, p=p, tolerance=tolerance, x_weights=x_weights, y_weights=y_weights)
        except NotFinite:
            return None

    return on_threads(plan, range(len(pair.x)))


def _distances(pair: Pair, plans: list[Plan | None], p: float) -> Tensor:
    """The plans' costs again, in torch, so that the clouds and their weights get gradients."""
    size = max((len(plan.mass) for plan in plans if plan), default=1)
    points = np.zeros((2, len(plans), size), np.int64)
    mass = np.zeros((len(plans), size))
    for number, plan in enumerate(plans):
        if plan is None:
            mass[number] = math.nan
            continue
        points[0, number] = np.resize(plan.rows, size)  # a shorter plan repeats its pieces, with no mass
        points[1, number] = np.resize(plan.columns, size)
        mass[number, : len(plan.mass)] = plan.mass

    wide = widest_float(pair.x.device)
    rows, columns = torch.from_numpy(points).to(pair.x.device)
    gaps = gather(pair.x, rows).to(wide) - gather(pair.y, columns).to(wide)
    distances = power_mean(gaps, torch.from_numpy(mass).to(gaps)[..., None], p)
    if any(weights is not None and weights.requires_grad for weights in (pair.x_weights, pair.y_weights)):
        terms = [
            weights_term(plan, _weights_of(pair, number), distance_slope(plan)) if plan else 0.0
            for number, plan in enumerate(plans)
        ]
        distances = torch.stack([distance + term for distance, term in zip(distances, terms)])
    return distances.to(pair.x.dtype)


@outside_compiler
def pair_transport(pair: Pair, p: float, tolerance: float) -> Tensor:
    """:func:`earth_movers_distance` of clouds that are already checked."""
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    return _distances(pair, _plans(pair, p, tolerance), p).reshape(batch)


def earth_movers_distance(
    x: Clouds,
    y: Clouds,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_lengths: Array | None = None,
    y_lengths: Array | None = None,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
) -> Tensor:
    """The Wasserstein distance ``W_p``, of shape ``(...)``. The clouds and their weights get gradients.

    With p = 1 it is the mean distance that mass travels in the best plan. This is :func:`optimal_transport` for
    batches: it runs on the CPU's cores, wherever the tensors are. A cloud with NaN gives NaN.

    Args:
        x: Points, ``(..., n, d)``, or a list of clouds of different sizes.
        y: Points, ``(..., m, d)``, likewise. Batch shapes broadcast.
        p: The order, at least 1.
        tolerance: The result is proved to be at most this share above the true value. With 0 it is exact.
        x_lengths: ``(...)``, for a padded batch: how many points of each cloud are real. The padding may hold NaN.
        y_lengths: Likewise.
        x_weights: ``(..., n)``, scaled here to sum to 1.
        y_weights: ``(..., m)``, likewise.

    >>> earth_movers_distance(torch.tensor([[0.0], [10.0]]), torch.tensor([[13.0], [1.0]]))
    tensor(2.)
    """
    return pair_transport(as_pair(x, y, x_weights, y_weights, x_lengths, y_lengths), p, tolerance)


def _require_equal_sizes(pair: Pair) -> None:
    x_sizes, y_sizes = (
        torch.tensor([cloud.shape[1]]) if weights is None else (weights > 0).sum(1).cpu()
        for cloud, weights in ((pair.x, pair.x_weights), (pair.y, pair.y_weights))
    )
    for n, m in zip(*torch.broadcast_tensors(x_sizes, y_sizes)):
        if n != m:
            raise BoswError(
                f"a one-to-one matching needs clouds of one size, and these have {n:,} and {m:,} points. "
                "Resample one, or use earth_movers_distance, which splits points."
            )


def _stated_bound(lower_bounds: list[float], distances: Tensor, tolerance: float) -> Tensor:
    """The bounds in the type of the distances, where rounding must not break the promise of the tolerance."""
    if not tolerance:
        return distances.clone()
    slack = 2 * torch.finfo(distances.dtype).eps
    bounds = torch.tensor(lower_bounds, dtype=torch.float64).mul(1 - slack).to(distances.dtype).to(distances.device)
    return bounds.clamp(distances * min(1.0, (1 + slack) / (1 + tolerance)), distances)


@outside_compiler
def optimal_matching(
    x: Clouds,
    y: Clouds,
    *,
    p: float = 1.0,
    tolerance: float = 1e-3,
    x_lengths: Array | None = None,
    y_lengths: Array | None = None,
) -> Matching:
    """The best one-to-one matching between clouds of one size. The arguments are :func:`earth_movers_distance`'s.

    Returns:
        ``indices`` ``(..., n)``: the partner of ``x[i]`` in y, or -1 for padding; ``distance`` ``(...)``, with
        gradients; and ``lower_bound``, for which ``distance <= (1 + tolerance) * lower_bound``.

    >>> optimal_matching(torch.tensor([[0.0], [10.0]]), torch.tensor([[13.0], [1.0]])).indices
    tensor([1, 0])
    """
    pair = as_pair(x, y, x_lengths=x_lengths, y_lengths=y_lengths)
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    _require_equal_sizes(pair)
    plans = _plans(pair, p, tolerance)
    indices = np.full(pair.x.shape[:2], -1)
    for row, plan in zip(indices, plans):
        if plan:
            row[plan.rows] = plan.columns
    distances = _distances(pair, plans, p)
    bounds = _stated_bound([plan.lower_bound if plan else math.nan for plan in plans], distances.detach(), tolerance)
    partners = torch.from_numpy(indices).to(pair.x.device)
    return Matching(partners.reshape(*batch, pair.x.shape[1]), distances.reshape(batch), bounds.reshape(batch))
