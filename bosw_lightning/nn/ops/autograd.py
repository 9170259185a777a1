"""Joins the back ends to autograd and to ``torch.compile``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.slice_summary import Slices, summary_of

from . import differentiable
from .backends.choice import solve
from .backends.interface import SliceProblem
from .precision import widest_float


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
    unit, *results = solve(SliceProblem(x, y, directions, wx, wy, p, factors, need_x, need_y))
    return [unit.to(widest_float(x.device)), *(values.contiguous() for values in results)]


@_operator.register_fake
def _shapes(x: Tensor, y: Tensor, directions: Tensor, *rest: Any) -> list[Tensor]:
    count = x.shape[0]
    gradients = [x.new_empty(count, c.shape[1] if need else 0, x.shape[2]) for c, need in zip((x, y), rest[-2:])]
    costs = x.new_empty(count, directions.shape[1], dtype=widest_float(x.device))
    return [costs.new_empty(count), costs, *gradients]


def _solved(problem: SliceProblem) -> Slices:
    """One opaque operator while compiling. Otherwise a direct call, since the operator would import the compiler."""
    return Slices(*_operator(*problem[:9])) if torch.compiler.is_compiling() else solve(problem)


def _summary(slices: Slices, p: float) -> list[Tensor]:
    dtype = slices.x_gradient.dtype
    if not slices.unit.is_cpu or torch.compiler.is_compiling():
        return [values.to(dtype) for values in summary_of(slices.unit.to(slices.costs.dtype), slices.costs, p)]
    kind = np.float32 if dtype == torch.float32 else np.float64
    with np.errstate(all="ignore"):  # on so few numbers, NumPy takes a third of torch's time
        summary = summary_of(slices.unit.numpy(), slices.costs.numpy(), p)
        return [torch.from_numpy(values.astype(kind)) for values in summary]


def _graphed_gradients(ctx: Any, output: int, upstream: Tensor) -> list[Tensor | None]:
    """For ``create_graph=True``. The views keep x and y apart even if they are one tensor."""
    x, y, directions, wx, wy = ctx.saved_tensors[:5]
    problem = SliceProblem(x.view_as(x), y.view_as(y), directions, wx, wy, ctx.p)
    outputs = differentiable.value_and_costs(problem)
    return differentiable.gradients(outputs[output], problem[:2], upstream, ctx.needs_input_grad[:2])


class Costs(torch.autograd.Function):
    """The cost of each direction. The backward pass sorts again, so nothing of size L x n is stored."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, directions: Tensor, wx: Tensor | None, wy: Tensor | None, p: float
    ) -> Tensor:
        ctx.save_for_backward(x, y, directions, wx, wy)
        ctx.p = p
        return _summary(_solved(SliceProblem(x, y, directions, wx, wy, p)), p)[2]

    @staticmethod
    def backward(ctx: Any, factors: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *_graphed_gradients(ctx, 1, factors), None, None, None, None
        need_x, need_y = ctx.needs_input_grad[:2]
        x, y, directions, wx, wy = ctx.saved_tensors
        slices = _solved(SliceProblem(x, y, directions, wx, wy, ctx.p, factors, need_x, need_y))
        scale = slices.unit.to(slices.costs.dtype).pow(ctx.p - 1)[:, None, None]
        gx, gy = ((gradient * scale).to(factors.dtype) for gradient in (slices.x_gradient, slices.y_gradient))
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
        slices = _solved(SliceProblem(x, y, directions, wx, wy, p, None, *needs))
        value, slope, costs = _summary(slices, p)
        ctx.save_for_backward(x, y, directions, wx, wy, slices.x_gradient, slices.y_gradient, slope)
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
