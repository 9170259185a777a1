"""Joins the back ends to autograd and to ``torch.compile``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import differentiable
from .precision import widest_float
from .scaling import Scaled, SliceInput, solve_scaled


@torch.library.custom_op("bosw::transport", mutates_args=())
def _operator(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    wx: Tensor | None,
    wy: Tensor | None,
    p: float,
    factors: Tensor | None,
    need_x: bool,
    need_y: bool,
) -> list[Tensor]:
    return [
        part.contiguous() for part in solve_scaled(SliceInput(x, y, directions, wx, wy), p, factors, need_x, need_y)
    ]


@_operator.register_fake
def _shapes(x: Tensor, y: Tensor, directions: Tensor, *rest: Any) -> list[Tensor]:
    count = x.shape[0]
    gradients = [x.new_empty(count, c.shape[1] if need else 0, x.shape[2]) for c, need in zip((x, y), rest[-2:])]
    return [x.new_empty(count), x.new_empty(count, directions.shape[1], dtype=widest_float(x.device)), *gradients]


def _transport(given: SliceInput, p: float, factors: Tensor | None, need_x: bool, need_y: bool) -> Scaled:
    """One opaque operator while compiling. Otherwise a direct call, since the operator would import the compiler."""
    if torch.compiler.is_compiling():
        return Scaled(*_operator(*given, p, factors, need_x, need_y))
    return solve_scaled(given, p, factors, need_x, need_y)


def _formulas(costs: Any, unit: Any, p: float) -> tuple[Any, Any, Any]:
    """For arrays and tensors alike. For equal clouds the slope is 0, and not NaN."""
    mean = costs.sum(-1) / costs.shape[-1]
    column = unit[:, None]
    root = mean ** (1 / p)
    true_costs = costs * column * column if p == 2 else (costs ** (1 / p) * column) ** p
    return root * unit, root / (p * mean + (mean == 0)), true_costs


def _summary(found: Scaled, p: float) -> list[Tensor]:
    """In the clouds' own unit: SW_p, the factor that makes the scaled gradients its own, and the costs."""
    if not found.unit.is_cpu or torch.compiler.is_compiling():
        return [part.to(found.unit.dtype) for part in _formulas(found.costs, found.unit.to(found.costs.dtype), p)]
    unit = found.unit.numpy()  # on so few numbers, NumPy takes a third of torch's time
    with np.errstate(all="ignore"):
        return [torch.from_numpy(part.astype(unit.dtype)) for part in _formulas(found.costs.numpy(), unit, p)]


def _graphed_gradients(ctx: Any, output: int, upstream: Tensor) -> list[Tensor | None]:
    """For ``create_graph=True``. The views keep x and y apart even if they are one tensor."""
    x, y, *rest = ctx.saved_tensors[:5]
    given = SliceInput(x.view_as(x), y.view_as(y), *rest)
    result = differentiable.value_and_costs(given, ctx.p)[output]
    return differentiable.gradients(result, given, upstream, ctx.needs_input_grad[:2])


class Costs(torch.autograd.Function):
    """The cost of each direction. The backward pass sorts again, so nothing of size L x n is stored."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, directions: Tensor, wx: Tensor | None, wy: Tensor | None, p: float
    ) -> Tensor:
        ctx.save_for_backward(x, y, directions, wx, wy)
        ctx.p = p
        return _summary(_transport(SliceInput(x, y, directions, wx, wy), p, None, False, False), p)[2]

    @staticmethod
    def backward(ctx: Any, factors: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *_graphed_gradients(ctx, 1, factors), None, None, None, None
        need_x, need_y = ctx.needs_input_grad[:2]
        found = _transport(SliceInput(*ctx.saved_tensors), ctx.p, factors, need_x, need_y)
        scale = found.unit.to(found.costs.dtype).pow(ctx.p - 1)[:, None, None]
        gx, gy = ((gradient * scale).to(factors.dtype) for gradient in (found.x_gradient, found.y_gradient))
        return gx if need_x else None, gy if need_y else None, None, None, None, None


class Distance(torch.autograd.Function):
    """SW_p and the costs. The directions weigh alike, so the forward pass can find the gradient as it sorts."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        directions: Tensor,
        wx: Tensor | None,
        wy: Tensor | None,
        p: float,
        needs: tuple[bool, bool],
    ) -> tuple[Tensor, Tensor]:
        found = _transport(SliceInput(x, y, directions, wx, wy), p, None, *needs)
        value, slope, costs = _summary(found, p)
        ctx.save_for_backward(x, y, directions, wx, wy, found.x_gradient, found.y_gradient, slope)
        ctx.p = p
        ctx.needs = needs
        ctx.mark_non_differentiable(costs)
        return value, costs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *_graphed_gradients(ctx, 0, upstream), *[None] * 5
        gx, gy, slope = ctx.saved_tensors[5:]
        scale = (upstream * slope).view(-1, 1, 1)
        return gx * scale if ctx.needs[0] else None, gy * scale if ctx.needs[1] else None, *[None] * 5
