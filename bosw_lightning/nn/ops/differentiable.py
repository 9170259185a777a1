"""The distance in plain torch operations, which can be differentiated to any order, in any input, and batched by vmap.

Autograd keeps every projection here, so memory grows with L x n. The back ends serve all first-order training.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .backends.framing import centre_of
from .backends.interface import SliceProblem
from .backends.torch.slices import centred, match
from .precision import widest_float
from .tracing import is_in_forward_mode, is_transformed


def is_needed(problem: SliceProblem) -> bool:
    """The back ends' gradients reach the clouds only, and only backwards."""
    if torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in problem[2:5]):
        return True
    if torch.compiler.is_compiling():
        return False
    if is_transformed():
        return True
    tangents = (forward_ad.unpack_dual(part).tangent for part in problem[:5] if part is not None)
    return is_in_forward_mode() and any(tangent is not None for tangent in tangents)


def value_and_costs(problem: SliceProblem) -> tuple[Tensor, Tensor]:
    x, y, directions, wx, wy, p = problem[:6]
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


def gradients(
    output: Tensor, inputs: Sequence[Any], upstream: Tensor, needs: Sequence[bool], has_graph: bool = True
) -> list[Tensor | None]:
    """Of an output that was worked out again, in those of its inputs that need one."""
    wanted = [values for values, need in zip(inputs, needs) if need]
    results = iter(torch.autograd.grad(output, wanted, upstream, create_graph=has_graph, materialize_grads=True))
    return [next(results) if need else None for need in needs]
