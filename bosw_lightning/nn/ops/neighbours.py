"""Nearest neighbours, and the Chamfer distance. The searches return indices, so autograd needs nothing special."""

import torch
from torch import Tensor

from bosw_lightning.core.arguments import batch_shape, flattened
from bosw_lightning.core.clouds import Pair
from bosw_lightning.core.neighbours import k_nearest_in_batch

from .backends.choice import has_cpu_kernels, solve
from .backends.interface import NearestProblem, PatchProblem
from .backends.torch import nearest as plain_nearest
from .backends.torch import patches as plain_patches
from .clouds import as_arrays, in_type_of_clouds
from .tracing import is_exporting, is_transformed, outside_compiler


def _is_traced() -> bool:
    """A tracer or a transform of ``torch.func`` can follow only torch's own operations."""
    return torch.compiler.is_compiling() or is_transformed()


@outside_compiler
def nearest(x: Tensor, y: Tensor, one_way: bool = False) -> tuple[Tensor, ...]:
    """For each point of ``x`` (B, n, d), the index of its nearest in ``y`` (B, m, d); and the other way."""
    problem = NearestProblem(x.detach(), y.detach(), one_way)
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


def nearest_gaps(pair: Pair, one_way: bool = False) -> list[Tensor]:
    """For clouds with one batch axis: to each point of x from its nearest in y, and the other way."""
    x = _without_padding(pair.x, pair.x_weights)
    y = _without_padding(pair.y, pair.y_weights)
    return [start - gather(end, indices) for start, end, indices in zip((x, y), (y, x), nearest(x, y, one_way))]


def pair_chamfer(pair: Pair, one_way: bool = False, squared: bool = True) -> Tensor:
    batch = batch_shape(pair)
    pair = flattened(in_type_of_clouds(pair), batch)
    means = []
    for gaps, weights in zip(nearest_gaps(pair, one_way), (pair.x_weights, pair.y_weights)):
        costs = gaps.square().sum(2) if squared else gaps.norm(dim=2)
        means.append(costs.mean(1) if weights is None else (costs * weights).sum(1) / weights.sum(1))
    return sum(means[1:], means[0]).reshape(batch)


@outside_compiler
def _k_nearest(x: Tensor, y: Tensor, y_weights: Tensor | None, k: int) -> Tensor:
    if k == 1:
        return nearest(x, y, one_way=True)[0][..., None]
    if x.is_cpu and has_cpu_kernels() and not _is_traced():
        return torch.from_numpy(k_nearest_in_batch(as_arrays(Pair(x, y, None, y_weights)), k).indices)
    return plain_nearest.k_nearest(x.detach(), y.detach(), y_weights, k)


def pair_neighbours(pair: Pair, k: int) -> tuple[Tensor, Tensor]:
    """For a flattened pair whose padding comes last: the distances and indices (B, n, k). Padding gets 0 and -1."""
    x = _without_padding(pair.x, pair.x_weights)
    y = _without_padding(pair.y, pair.y_weights)
    indices = _k_nearest(x, y, pair.y_weights, k)
    if pair.y_weights is not None:  # a copy in the padding stands for the first point
        indices = indices.where(indices < pair.y_weights.sum(1)[:, None, None], 0)
    neighbours = gather(y, indices.clamp(min=0).flatten(1)).unflatten(1, (-1, k))
    distances = torch.linalg.vector_norm(x[:, :, None] - neighbours, dim=3)
    if pair.x_weights is None:
        return distances, indices
    is_real = pair.x_weights[..., None] > 0
    return distances.where(is_real, 0), indices.where(is_real, -1)
