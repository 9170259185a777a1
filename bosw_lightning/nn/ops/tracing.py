"""What `torch.compile`, `torch.export` and the transforms of `torch.func` may follow, and what they must not see."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def is_transformed() -> bool:
    """Whether this runs inside ``vmap``, ``grad``, ``jvp`` or another transform of ``torch.func``."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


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
