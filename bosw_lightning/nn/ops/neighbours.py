"""Nearest neighbours, and the Chamfer distance. The searches return indices, so autograd needs nothing special."""

import torch
from torch import Tensor

from .backends.choice import solve
from .backends.interface import NearestProblem, PatchProblem
from .backends.torch import nearest as plain_nearest
from .backends.torch import patches as plain_patches
from .clouds import Array, Clouds, Pair, as_pair, batch_shape, flattened
from .tracing import is_exporting, is_transformed, outside_compiler


def _is_traced() -> bool:
    """A tracer or a transform of ``torch.func`` can follow only torch's own operations."""
    return torch.compiler.is_compiling() or is_transformed()


@outside_compiler
def nearest(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For each point of ``x`` (B, n, d), the index of its nearest in ``y`` (B, m, d); and the other way."""
    problem = NearestProblem(x.detach(), y.detach())
    return plain_nearest.solve(problem) if _is_traced() else solve(problem)


def patches(clouds: Tensor, count: int, size: int) -> Tensor:
    """(B, count, size) indices: the ``size`` nearest points of each of ``count`` centres spread over a cloud."""
    clouds = clouds.detach().float()
    if torch.compiler.is_compiling() and not is_exporting():
        return _patches_operator(clouds, count, size)
    return _patches(clouds, count, size)


def _patches(clouds: Tensor, count: int, size: int) -> Tensor:
    problem = PatchProblem(clouds, count, size)
    (members,) = plain_patches.solve(problem) if _is_traced() else solve(problem)
    return members


_patches_operator = torch.library.custom_op("bosw::patches", _patches, mutates_args=())  # or its loop would be unrolled
_patches_operator.register_fake(
    lambda clouds, count, size: clouds.new_empty(clouds.shape[0], count, size, dtype=torch.int64)
)


def gather(clouds: Tensor, indices: Tensor) -> Tensor:
    """The points (B, k, d) at ``indices`` (B, k)."""
    return clouds.gather(1, indices[..., None].expand(-1, -1, clouds.shape[2]))


def _without_padding(cloud: Tensor, weights: Tensor | None) -> Tensor:
    """Points of weight zero become copies of one that counts."""
    if weights is None:
        return cloud
    weights = weights.expand(cloud.shape[:2])
    return cloud.where(weights[..., None] > 0, gather(cloud, weights.argmax(1, keepdim=True)))


def nearest_gaps(pair: Pair) -> tuple[Tensor, Tensor]:
    """For clouds with one batch axis: to each point of x from its nearest in y, and the other way."""
    x = _without_padding(pair.x, pair.x_weights)
    y = _without_padding(pair.y, pair.y_weights)
    in_y, in_x = nearest(x, y)
    return x - gather(y, in_y), y - gather(x, in_x)


def pair_chamfer(pair: Pair, squared: bool = True) -> Tensor:
    batch = batch_shape(pair)
    pair = flattened(pair, batch)
    means = []
    for gaps, weights in zip(nearest_gaps(pair), (pair.x_weights, pair.y_weights)):
        costs = gaps.square().sum(2) if squared else gaps.norm(dim=2)
        means.append(costs.mean(1) if weights is None else (costs * weights).sum(1) / weights.sum(1))
    return (means[0] + means[1]).reshape(batch)


def chamfer_distance(x: Clouds, y: Clouds, *, x_lengths: Array | None = None, y_lengths: Array | None = None) -> Tensor:
    """``mean_i min_j |x_i - y_j|² + mean_j min_i |x_i - y_j|²``, of shape ``(...)``. Both clouds get gradients.

    Args:
        x: Points, ``(..., n, d)``, or a list of clouds of different sizes.
        y: Points, ``(..., m, d)``, likewise. Batch shapes broadcast.
        x_lengths: ``(...)``, for a padded batch: how many points of each cloud are real. The padding may hold NaN.
        y_lengths: Likewise.

    >>> chamfer_distance(torch.tensor([[0.0], [10.0]]), torch.tensor([[1.0], [13.0]]))
    tensor(10.)
    """
    return pair_chamfer(as_pair(x, y, x_lengths=x_lengths, y_lengths=y_lengths))
