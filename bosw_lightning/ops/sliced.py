"""The public functions: they check their input, flatten its batch, and pick a path."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.errors import BoswError, require_number
from .autograd import Costs, Distance
from .backends import torch as portable


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def as_pair(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """Two clouds of one dimension as float64 tensors if either is float64, and otherwise as float32."""
    x, y = _tensor(x), _tensor(y)
    for name, cloud in (("x", x), ("y", y)):
        if cloud.ndim < 2 or cloud.is_complex():
            raise BoswError(
                f"{name} must be real, of shape (..., points, d); it is {cloud.dtype}, {tuple(cloud.shape)}."
            )
        if cloud.shape[-2] == 0 or cloud.shape[-1] == 0:
            raise BoswError(f"{name} is an empty cloud, of shape {tuple(cloud.shape)}. It needs at least one point.")
    if x.shape[-1] != y.shape[-1]:
        raise BoswError(f"x has {x.shape[-1]} coordinates a point and y has {y.shape[-1]}. They must have the same.")
    if x.device != y.device:
        raise BoswError(f"x is on {x.device} and y is on {y.device}. Move them to one device.")
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    if not (x.is_floating_point() and y.is_floating_point()) and x.device.type == "cpu":
        return _round_together(x, y, dtype)
    return x.to(dtype), y.to(dtype)


def _round_together(x: Tensor, y: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Integers too large for float32, such as survey coordinates in millimetres, go to float64."""
    if any(c.numel() and not c.is_floating_point() and c.double().abs().max() > 2**24 for c in (x, y)):
        dtype = torch.float64
    return x.to(dtype), y.to(dtype)


def _weights(name: str, weights: Any, cloud: Tensor) -> Tensor | None:
    if weights is None:
        return None
    weights = _tensor(weights)
    if weights.ndim == 0 or weights.shape[-1] != cloud.shape[-2]:
        raise BoswError(f"{name} has shape {tuple(weights.shape)}, but its cloud has {cloud.shape[-2]} points.")
    weights = weights.to(cloud.dtype)
    # Values are read only where that costs no wait for a device.
    readable = weights.device.type == "cpu" and not torch.compiler.is_compiling()
    if readable and not ((weights >= 0).all() and weights.isfinite().all() and (weights.sum(-1) > 0).all()):
        raise BoswError(f"{name} must be finite and not negative, with some weight in every cloud.")
    return weights.to(cloud.device)


def _flatten(x: Any, y: Any, directions: Any, p: float, x_weights: Any, y_weights: Any) -> tuple[tuple, tuple]:
    """The batch's shape, and the arguments of ``transport`` with that batch as one axis."""
    if not torch.compiler.is_compiling():
        require_number("p", p, 1)
    x, y = as_pair(x, y)
    directions = _tensor(directions)
    if directions.ndim < 2 or directions.shape[-1] != x.shape[-1] or directions.shape[-2] == 0:
        raise BoswError(
            f"directions must have shape (..., L, {x.shape[-1]}) with L >= 1, not {tuple(directions.shape)}."
        )
    directions = directions.to(x.device, x.dtype)
    wx, wy = _weights("x_weights", x_weights, x), _weights("y_weights", y_weights, y)
    shapes = [tuple(t.shape[:-2]) for t in (x, y, directions)]
    shapes += [tuple(w.shape[:-1]) for w in (wx, wy) if w is not None]
    batch = shapes[0]
    if any(shape and shape != batch for shape in shapes):
        try:
            batch = tuple(torch.broadcast_shapes(*shapes))
        except RuntimeError:
            raise BoswError(f"the batch shapes of x, y, directions and weights do not broadcast: {shapes}.") from None

    def flat(values: Tensor, own_axes: int, shared: bool) -> Tensor:
        own = values.shape[-own_axes:]
        if values.ndim == own_axes and (shared or not batch):
            return values[None]
        return values.expand(*batch, *own).reshape(math.prod(batch), *own)

    wx, wy = (None if w is None else flat(w, 1, True) for w in (wx, wy))
    return batch, (flat(x, 2, False), flat(y, 2, False), flat(directions, 2, True), wx, wy)


def _needs_plain_autograd(inputs: tuple) -> bool:
    """The fused gradients reach the clouds only, not the directions or the weights."""
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in inputs[2:])


def slice_costs(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    p: float = 2.0,
    *,
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
) -> Tensor:
    """The cost of each direction θ: ``∫ |F⁻¹(t) - G⁻¹(t)|^p dt`` for the quantiles of ``x·θ`` and ``y·θ``.

    Args:
        x: Points, ``(..., n, d)``.
        y: Points, ``(..., m, d)``.
        directions: ``(L, d)`` or ``(..., L, d)``. They are used as given, so make them unit vectors.
        p: The order, at least 1.
        x_weights: ``(..., n)``, scaled here to sum to 1. A point of weight 0 is ignored, even if it is NaN.
        y_weights: ``(..., m)``, likewise.

    Returns:
        ``W_p^p`` along each direction, ``(..., L)``. Batch shapes broadcast.

    >>> x = torch.tensor([[0.0, 0.0], [1.0, 2.0]])
    >>> slice_costs(x, x + torch.tensor([3.0, 0.0]), torch.eye(2))
    tensor([9., 0.])
    """
    batch, inputs = _flatten(x, y, directions, p, x_weights, y_weights)
    if _needs_plain_autograd(inputs):
        costs = _plain_costs(inputs, p)
    else:
        costs = Costs.apply(*inputs, float(p))
    return costs.reshape(*batch, costs.shape[-1])


def _plain_costs(inputs: tuple, p: float) -> Tensor:
    x, y, directions, wx, wy = inputs
    return portable.transport(x, y, directions, wx, wy, None, p, False, False)[0]


def distance_and_costs(
    x: Tensor, y: Tensor, directions: Tensor, p: float, x_weights: Tensor | None, y_weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """:func:`sliced_wasserstein`, and the detached costs from the same pass."""
    batch, inputs = _flatten(x, y, directions, p, x_weights, y_weights)
    if _needs_plain_autograd(inputs):
        costs = _plain_costs(inputs, p)
        mean = costs.mean(-1)
        value = mean.masked_fill(mean == 0, 1).pow(1 / p).masked_fill(mean == 0, 0)
    else:
        needs = [torch.is_grad_enabled() and cloud.requires_grad for cloud in inputs[:2]]
        value, costs = Distance.apply(*inputs, float(p), *needs)
    return value.reshape(batch), costs.detach().reshape(*batch, costs.shape[-1])


def sliced_wasserstein(
    x: Tensor,
    y: Tensor,
    directions: Tensor,
    p: float = 2.0,
    *,
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
) -> Tensor:
    """``SW_p = mean(slice_costs(...)) ** (1 / p)``, of shape ``(...)``. The arguments are :func:`slice_costs`'s.

    Both clouds get gradients. Where the clouds are equal, the value and the gradient are 0.

    >>> x = torch.tensor([[0.0, 0.0], [1.0, 2.0]])
    >>> sliced_wasserstein(x, x + 2.0, torch.eye(2))
    tensor(2.)
    """
    return distance_and_costs(x, y, directions, p, x_weights, y_weights)[0]
