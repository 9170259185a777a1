"""A transport plan in tensors. Its distance is worked out again in torch, with the plan held fixed, for gradients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.transport.plan import Plan

from .clouds import as_tensor, wide_tensors
from .moments import power_mean
from .precision import widest_float


@dataclass(frozen=True, eq=False)
class TensorPlan(Plan):
    @cached_property
    def potentials(self) -> tuple[Tensor, Tensor]:
        f, g = super().potentials
        return torch.from_numpy(f).to(self.mass), torch.from_numpy(g).to(self.mass)

    def dense(self) -> Tensor:
        return self.mass.new_zeros(self.shape).index_put_((self.rows, self.columns), self.mass, accumulate=True)

    def carry(self, values: Any) -> Tensor:
        values = as_tensor("values", values).to(self.mass.device)
        self._require_columns(tuple(values.shape))
        mass = self.mass.reshape(-1, *[1] * (values.ndim - 1))
        carried = values[self.columns] * mass
        summed = carried.new_zeros(self.shape[0], *values.shape[1:]).index_add(0, self.rows, carried)
        moved = mass.new_zeros(self.shape[0], *mass.shape[1:]).index_add(0, self.rows, mass)
        return (summed / moved.where(moved > 0, 1)).where(moved > 0, math.nan)


def weights_term(plan: Plan, both_weights: Sequence[Tensor | None], slope: float) -> Tensor | float:
    """Zero, with the gradient that a plan's cost has in the weights, times ``slope``. It is the potential."""
    term: Tensor | float = 0.0
    for side, weights in enumerate(both_weights):
        if weights is not None and weights.requires_grad and torch.is_grad_enabled():
            wide = weights.to(widest_float(weights.device))
            mean = (torch.from_numpy(slope * plan.scaled_potentials[side]).to(wide) * wide).sum() / wide.sum()
            term = term + (mean - mean.detach())
    return term


def distance_slope(plan: Plan) -> float:
    """Of ``W_p`` in the cost, for costs in the plan's unit."""
    if not plan.distance:
        return plan.unit / plan.mass.sum() if plan.p == 1 else 0.0
    return (plan.unit / plan.distance) ** plan.p * plan.distance / (plan.p * plan.mass.sum())


def _pieces(plan: Plan, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns = (torch.from_numpy(indices).to(like.device) for indices in (plan.rows, plan.columns))
    return rows, columns, torch.from_numpy(plan.mass).to(like)


def _in_tensors(plan: Plan, distance: Tensor, dtype: torch.dtype) -> TensorPlan:
    rows, columns, mass = _pieces(plan, distance)
    distance = distance.to(dtype)
    lower_bound = torch.minimum(distance.new_tensor(plan.lower_bound), distance.detach())
    pieces = rows, columns, mass.to(dtype)
    return TensorPlan(distance, lower_bound, *pieces, plan.shape, plan.dual, plan.unit, plan.p)


def of_points(plan: Plan, *points_and_weights: Any) -> TensorPlan:
    (x, y, x_weights, y_weights), dtype = wide_tensors(*points_and_weights)
    rows, columns, mass = _pieces(plan, x)
    distance = power_mean((x[rows] - y[columns])[None], (mass / mass.sum())[None, :, None], plan.p)[0]
    return _in_tensors(plan, distance + weights_term(plan, (x_weights, y_weights), distance_slope(plan)), dtype)


def of_matrix(plan: Plan, *cost_and_weights: Any) -> TensorPlan:
    (cost, x_weights, y_weights), dtype = wide_tensors(*cost_and_weights)
    rows, columns, mass = _pieces(plan, cost)
    total = (cost[rows, columns] * mass).sum()
    return _in_tensors(plan, total + weights_term(plan, (x_weights, y_weights), plan.unit), dtype)
