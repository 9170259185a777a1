"""The distance in plain torch operations, which can be differentiated to any order, in any input, and batched by vmap.

Autograd keeps every projection here, so memory grows with L x n. The back ends serve all first-order training.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .backends.torch.slices import centred, match
from .precision import widest_float
from .scaling import SliceInput, centre_of

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def is_transformed() -> bool:
    """Whether this runs inside ``vmap``, ``grad``, ``jvp`` or another transform of ``torch.func``."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_exporting() -> bool:
    """Under ``torch.export``. Before torch 2.12, its own ``is_exporting()`` is true under ``torch.compile`` too."""
    return torch.compiler._is_exporting_flag


def outside_compiler(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """``torch.compiler.disable``, which would import the compiler, and so take seconds, wherever it stands."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        may_be_compiling = "torch._dynamo" in sys.modules
        return (disabled if may_be_compiling else function)(*args, **kwargs)

    return call


def outside_transforms() -> contextlib.AbstractContextManager:
    """For work that no transform should see, such as choosing directions."""
    if not is_transformed():
        return contextlib.nullcontext()
    from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

    return temporarily_clear_interpreter_stack()


def plain_values(values: Tensor) -> Tensor:
    """A transformed tensor's values, detached. Of what ``vmap`` maps over, it is the first item."""
    functorch = torch._C._functorch
    if not functorch.is_functorch_wrapped_tensor(values):
        return values.detach()
    axis = functorch.maybe_get_bdim(values)
    inner = plain_values(functorch.get_unwrapped(values))
    return inner.select(axis, 0) if axis >= 0 else inner


def is_needed(given: SliceInput) -> bool:
    """The back ends' gradients reach the clouds only, and only backwards."""
    if torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in given[2:]):
        return True
    if torch.compiler.is_compiling():
        return False
    if is_transformed():
        return True
    is_forward = forward_ad._current_level >= 0
    tangents = (forward_ad.unpack_dual(part).tangent for part in given if part is not None)
    return is_forward and any(tangent is not None for tangent in tangents)


def value_and_costs(given: SliceInput, p: float) -> tuple[Tensor, Tensor]:
    x, y, directions, wx, wy = given
    centre = centre_of(y.detach(), wy, cached=False)
    plan = match(centred(x, wx, centre), centred(y, wy, centre), directions, wx, wy)
    gap = plan.gap.to(widest_float(x.device))
    unit = gap.detach().abs().amax((1, 2))
    unit = unit.where(unit != 0, 1)
    gap = gap / unit[:, None, None]
    # At a gap of zero, the second derivative of a power below 2 is infinite. It counts as zero.
    powers = gap.square() if p == 2 else gap.where(gap != 0, 1).abs().pow(p).where(gap != 0, 0)
    costs = (plan.mass * powers).sum(-1)
    mean = costs.mean(-1)
    value = unit * mean.where(mean != 0, 1).pow(1 / p).where(mean != 0, 0)
    return value.to(x.dtype), (costs * unit[:, None].pow(p)).to(x.dtype)


def gradients(output: Tensor, given: SliceInput, upstream: Tensor, needs: tuple[bool, ...]) -> list[Tensor | None]:
    """The gradients of ``output`` in x and y, with a graph of their own."""
    wanted = [cloud for cloud, need in zip((given.x, given.y), needs) if need]
    found = iter(torch.autograd.grad(output, wanted, upstream, create_graph=True))
    return [next(found) if need else None for need in needs]
