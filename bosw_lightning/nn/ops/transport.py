"""Gradients of optimal transport. For the points, the plan is held fixed. For the weights, they are its potentials."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape, flattened, pair_at
from bosw_lightning.core.clouds import Pair
from bosw_lightning.core.transport.batches import Matching, Plans, best_matchings, distances_of, plans_of
from bosw_lightning.core.transport.plan import ArrayPlan

from .clouds import as_arrays
from .differentiable import gradients
from .moments import power_mean
from .neighbours import gather
from .precision import widest_float
from .tracing import outside_compiler


class Known(torch.autograd.Function):
    """A value that the solver has given. Its formula in torch is only worked out if its gradient is asked for."""

    @staticmethod
    def forward(ctx: Any, value: np.ndarray, formula: Callable[..., Tensor], *inputs: Any) -> Tensor:
        ctx.save_for_backward(*inputs)
        ctx.formula = formula
        return torch.from_numpy(value).to(inputs[0].dtype).to(inputs[0].device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        has_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [None if values is None else values.view_as(values) for values in ctx.saved_tensors]
            value = ctx.formula(*inputs).to(upstream.dtype)
        return None, None, *gradients(value, inputs, upstream, ctx.needs_input_grad[2:], has_graph)


def weights_term(plan: ArrayPlan, slope: float, *both_weights: Tensor | None) -> Tensor | float:
    """Zero, with the gradient that a plan's cost has in the weights, times ``slope``."""
    term: Tensor | float = 0.0
    for side, weights in enumerate(both_weights):
        if weights is not None and weights.requires_grad:
            wide = weights.to(widest_float(weights.device))
            potentials = torch.from_numpy(slope * plan.duals.slopes[side]).to(wide.dtype).to(wide.device)
            mean = (potentials * wide).sum() / wide.sum()
            term = term + (mean - mean.detach())
    return term


def _distance_slope(plan: ArrayPlan) -> float:
    """Of ``W_p`` in the cost, for costs in the unit of the plan's potentials."""
    unit = plan.duals.potentials.unit
    if not plan.distance:
        return unit / plan.mass.sum() if plan.p == 1 else 0.0
    return (unit / plan.distance) ** plan.p * plan.distance / (plan.p * plan.mass.sum())


def _distances(plans: Plans, p: float, *tensors: Any) -> Tensor:
    pair = Pair(*tensors)
    size = max((len(plan.mass) for plan in plans if plan), default=1)
    ends = np.zeros((2, len(plans), size), np.int64)
    shares = np.zeros((len(plans), size))
    for number, plan in enumerate(plans):
        if plan is None:
            shares[number] = math.nan
            continue
        ends[0, number] = np.resize(plan.rows, size)  # a shorter plan repeats its arcs, with no mass
        ends[1, number] = np.resize(plan.columns, size)
        shares[number, : len(plan.mass)] = plan.mass / plan.mass.sum()
    wide = widest_float(pair.x.device)
    rows, columns = torch.from_numpy(ends).to(pair.x.device)
    gaps = gather(pair.x, rows).to(wide) - gather(pair.y, columns).to(wide)
    distances = power_mean(gaps, torch.from_numpy(shares).to(wide).to(gaps.device)[..., None], p)
    if not any(weights is not None and weights.requires_grad for weights in pair[2:]):
        return distances
    terms = [
        weights_term(plan, _distance_slope(plan), *pair_at(pair, number)[2:]) if plan else 0.0
        for number, plan in enumerate(plans)
    ]
    return torch.stack([distance + term for distance, term in zip(distances, terms)])


def with_gradients(pair: Pair, plans: Plans, p: float) -> Tensor:
    """(B,): the distances of a flattened pair's plans."""
    return Known.apply(distances_of(plans), partial(_distances, plans, p), *pair)


@outside_compiler
def pair_transport(pair: Pair, p: float, tolerance: float) -> Tensor:
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    return with_gradients(pair, plans_of(as_arrays(pair), p, tolerance), p).reshape(batch)


@outside_compiler
def pair_matching(pair: Pair, p: float, tolerance: float) -> Matching:
    """For a flattened pair."""
    matching, plans = best_matchings(as_arrays(pair), p, tolerance)
    indices, bounds = (torch.from_numpy(values).to(pair.x.device) for values in matching[::2])
    return Matching(indices, with_gradients(pair, plans, p), bounds)
