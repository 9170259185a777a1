"""The short way for the commonest call: SW2 of one pair of float32 clouds of one size, on a CPU.

The kernel then takes so little time that reshaping and converting around it would count. The result is the same.
"""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from . import differentiable
from .backends.choice import has_cpu_kernels
from .clouds import Pair
from .scaling import SliceInput, probes_of


@functools.cache
def _kernels() -> Any:
    """Imported late, since Numba takes a while, and a machine may lack it."""
    return importlib.import_module("bosw_lightning.core.kernels.slices")


def is_plain_pair(pair: Pair, directions: object) -> bool:
    x, y, x_weights, y_weights = pair
    if torch.compiler.is_compiling() or x.ndim != 2 or x_weights is not None or y_weights is not None:
        return False
    if not isinstance(directions, Tensor) or directions.shape[1:] != x.shape[1:] or x.shape != y.shape:
        return False
    if not (x.is_cpu and directions.is_cpu and x.dtype == directions.dtype == torch.float32 and has_cpu_kernels()):
        return False
    is_covered = _kernels().covers_pair(*x.shape, directions.shape[0])
    return is_covered and not differentiable.is_needed(SliceInput(x, y, directions, None, None))


class PlainPair(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, directions: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        ctx.needs = ctx.needs_input_grad[:2] if with_gradient else (False, False)
        arrays = (part.numpy(force=True) for part in (x, y, directions, probes_of(x.shape[0], x.device)))
        value, costs, ctx.slope, ctx.gradients = _kernels().solve_pair(*arrays, *ctx.needs)
        costs = torch.from_numpy(costs)
        ctx.save_for_backward(x, y, directions)
        ctx.mark_non_differentiable(costs)
        ctx.set_materialize_grads(False)
        return torch.from_numpy(value), costs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if upstream is None:
            return None, None, None, None
        if torch.is_grad_enabled():
            x, y, directions = (part[None] for part in ctx.saved_tensors)
            given = SliceInput(x, y, directions, None, None)
            value = differentiable.value_and_costs(given, 2.0)[0]
            found = differentiable.gradients(value[0], given, upstream, ctx.needs)
            return *(None if gradient is None else gradient[0] for gradient in found), None, None
        scale = upstream * ctx.slope
        gradients = [None if of_cloud is None else torch.from_numpy(of_cloud) * scale for of_cloud in ctx.gradients]
        return *gradients, None, None
