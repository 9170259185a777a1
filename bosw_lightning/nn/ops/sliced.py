"""The cost of each direction, and the sliced Wasserstein distance along given directions."""

import torch
from torch import Tensor

from bosw_lightning.core.errors import BoswError, require_number

from . import differentiable
from .autograd import Costs, Distance
from .clouds import Array, Clouds, Pair, as_pair, as_tensor, batch_shape, flat, flattened
from .plain_pair import PlainPair, is_plain_pair
from .scaling import SliceInput


def _checked(pair: Pair, directions: Array, p: float) -> tuple[tuple[int, ...], SliceInput]:
    if not torch.compiler.is_compiling():
        require_number("p", p, 1)
    directions = as_tensor("directions", directions)
    dim = pair.x.shape[-1]
    if directions.ndim < 2 or directions.shape[-1] != dim or directions.shape[-2] == 0:
        raise BoswError(f"directions must have shape (..., L, {dim}) with L >= 1, not {tuple(directions.shape)}.")
    batch = batch_shape(pair, tuple(directions.shape[:-2]))
    x, y, wx, wy = flattened(pair, batch)
    return batch, SliceInput(x, y, flat(directions.to(x), batch, 2, shared=True), wx, wy)


def pair_costs(pair: Pair, directions: Array, p: float) -> Tensor:
    """:func:`slice_costs` of clouds that are already checked."""
    batch, given = _checked(pair, directions, p)
    if differentiable.is_needed(given):
        costs = differentiable.value_and_costs(given, p)[1]
    else:
        costs = Costs.apply(*given, float(p))
    return costs.reshape(*batch, costs.shape[-1])


def pair_distance(pair: Pair, directions: Array, p: float) -> tuple[Tensor, Tensor]:
    """SW_p (...) of clouds that are already checked, and the detached costs (..., L) from the same pass."""
    if p == 2 and is_plain_pair(pair, directions):
        return PlainPair.apply(pair.x, pair.y, directions, torch.is_grad_enabled())
    batch, given = _checked(pair, directions, p)
    if differentiable.is_needed(given):
        value, costs = differentiable.value_and_costs(given, p)
    else:
        grad = torch.is_grad_enabled()
        needs = grad and given.x.requires_grad, grad and given.y.requires_grad
        value, costs = Distance.apply(*given, float(p), needs)
    return value.reshape(batch), costs.detach().reshape(*batch, costs.shape[-1])


def slice_costs(
    x: Clouds,
    y: Clouds,
    directions: Array,
    p: float = 2.0,
    *,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
) -> Tensor:
    """The cost of each direction θ: ``∫ |F⁻¹(t) - G⁻¹(t)|^p dt`` for the quantiles of ``x·θ`` and ``y·θ``.

    Args:
        x: Points, ``(..., n, d)``, or a list of clouds of different sizes.
        y: Points, ``(..., m, d)``, likewise.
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
    return pair_costs(as_pair(x, y, x_weights, y_weights), directions, p)
