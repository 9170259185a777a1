"""Joins the two paths to autograd and to ``torch.compile``."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .backends import torch as portable


@functools.cache
def _cpu_path() -> Callable[..., tuple[Tensor, Tensor, Tensor]]:
    try:
        from .backends.numba.launch import transport
    except ImportError:  # no Numba, or one that does not fit this NumPy
        return portable.transport
    return transport


def _eager(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    return (_cpu_path() if x.device.type == "cpu" else portable.transport)(x, *rest)


@torch.library.custom_op("bosw::transport", mutates_args=())
def _operator(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    wx: Tensor | None,
    wy: Tensor | None,
    factors: Tensor | None,
    p: float,
    need_x: bool,
    need_y: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    costs, gx, gy = _eager(x, y, directions, wx, wy, factors, p, need_x, need_y)
    return costs.to(x.dtype), gx, gy


@_operator.register_fake
def _shapes(x: Tensor, y: Tensor, directions: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    gx, gy = (x.new_empty(x.shape[0], c.shape[1] if need else 0, x.shape[2]) for c, need in zip((x, y), rest[-2:]))
    return x.new_empty(x.shape[0], directions.shape[1]), gx, gy


def transport(*args: Any) -> tuple[Tensor, Tensor, Tensor]:
    """One opaque operator while compiling. Otherwise a direct call, since the operator would import the compiler."""
    return _operator(*args) if torch.compiler.is_compiling() else _eager(*args)


class Costs(torch.autograd.Function):
    """The cost of each direction. The backward pass sorts again, so nothing of size L x n is stored."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, directions: Tensor, wx: Any, wy: Any, p: float) -> Tensor:
        ctx.save_for_backward(x, y, directions, wx, wy)
        ctx.p = p
        return transport(x, y, directions, wx, wy, None, p, False, False)[0].to(x.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, factors: Tensor) -> tuple:
        need_x, need_y = ctx.needs_input_grad[:2]
        _, gx, gy = transport(*ctx.saved_tensors, factors, ctx.p, need_x, need_y)
        return gx if need_x else None, gy if need_y else None, None, None, None, None


class Distance(torch.autograd.Function):
    """SW_p and the costs. The directions weigh alike, so the forward pass can find the gradient as it sorts."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, y: Tensor, directions: Tensor, wx: Any, wy: Any, p: float, need_x: bool, need_y: bool
    ) -> tuple[Tensor, Tensor]:
        costs, gx, gy = transport(x, y, directions, wx, wy, None, p, need_x, need_y)
        mean = costs.mean(-1)
        value = mean.pow(1 / p)
        slope = (value / (p * mean)).masked_fill(mean == 0, 0)  # equal clouds have gradient 0, not NaN
        ctx.save_for_backward(gx, gy, slope.to(x.dtype))
        ctx.needs = need_x, need_y
        costs = costs.to(x.dtype)
        ctx.mark_non_differentiable(costs)
        return value.to(x.dtype), costs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple:
        gx, gy, slope = ctx.saved_tensors
        scale = (upstream * slope)[:, None, None]
        return gx * scale if ctx.needs[0] else None, gy * scale if ctx.needs[1] else None, *[None] * 6
