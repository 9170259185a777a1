"""The cost of each direction, and the sliced Wasserstein distance along given directions."""

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape, checked_directions, flat, flattened
from bosw_lightning.core.clouds import Pair

from . import differentiable
from .autograd import Costs, Distance
from .backends.interface import SliceProblem
from .clouds import TENSORS, Array


def _problem(pair: Pair, directions: Array, p: float) -> tuple[tuple[int, ...], SliceProblem]:
    directions = checked_directions(TENSORS, directions, pair, p)
    batch = batch_shape(pair, tuple(directions.shape[:-2]))
    x, y, x_weights, y_weights = flattened(pair, batch)
    return batch, SliceProblem(x, y, flat(directions, batch, 2, shared=True), x_weights, y_weights, float(p))


def pair_costs(pair: Pair, directions: Array, p: float) -> Tensor:
    """``W_p^p`` along each direction, (..., L)."""
    batch, problem = _problem(pair, directions, p)
    costs = (
        differentiable.value_and_costs(problem)[1] if differentiable.is_needed(problem) else Costs.apply(*problem[:6])
    )
    return costs.reshape(*batch, costs.shape[-1])


def pair_distance(pair: Pair, directions: Array, p: float) -> tuple[Tensor, Tensor]:
    """SW_p (...), and the detached costs (..., L) from the same pass."""
    batch, problem = _problem(pair, directions, p)
    if differentiable.is_needed(problem):
        value, costs = differentiable.value_and_costs(problem)
    else:
        grad = torch.is_grad_enabled()
        needs = grad and problem.x.requires_grad, grad and problem.y.requires_grad
        value, costs = Distance.apply(*problem[:6], needs)
    return value.reshape(batch), costs.detach().reshape(*batch, costs.shape[-1])
