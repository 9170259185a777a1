"""Nearest neighbours, and the Chamfer distance. The searches return indices, so autograd needs nothing special."""

import torch
from torch import Tensor

from .backends.choice import has_cpu_kernels
from .clouds import Array, Clouds, Pair, as_pair, batch_shape, flattened
from .differentiable import is_exporting, is_transformed

_CPU_PAIRS, _DEVICE_PAIRS = 1 << 20, 1 << 25  # distances held at once
_UNROLLED_DIM = 8


def _has_kernel(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and not is_transformed() and x.is_cpu and has_cpu_kernels()


def _apart(x: Tensor, y: Tensor) -> Tensor:
    """(B, n, m): distances or their squares. They come from differences, since the form with a matmul cancels."""
    if x.shape[2] > _UNROLLED_DIM:
        return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    total = (x[:, :, None, 0] - y[:, None, :, 0]).square()
    for axis in range(1, x.shape[2]):
        total = total + (x[:, :, None, axis] - y[:, None, :, axis]).square()
    return total


def _nearest(x: Tensor, y: Tensor) -> Tensor:
    rows = max(1, (_CPU_PAIRS if x.is_cpu else _DEVICE_PAIRS) // y.shape[1])
    parts = zip(x.split(max(1, rows // x.shape[1])), y.split(max(1, rows // x.shape[1])))
    return torch.cat([torch.cat([_apart(q, b).min(2).indices for q in a.split(rows, 1)], 1) for a, b in parts])


@torch.compiler.disable
def nearest(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For each point of ``x`` (B, n, d), the index of its nearest in ``y`` (B, m, d); and the other way."""
    x, y = x.detach(), y.detach()
    if _has_kernel(x):
        from .backends.numba import neighbours

        return neighbours.nearest(x, y)
    return _nearest(x, y), _nearest(y, x)


def patches(clouds: Tensor, count: int, size: int) -> Tensor:
    """(B, count, size) indices: the ``size`` nearest points of each of ``count`` centres that are spread over a cloud.

    The first centre is the point farthest from the origin, and each further one the farthest from all before it. So
    the order of the points does not matter.
    """
    clouds = clouds.detach().float()
    if torch.compiler.is_compiling() and not is_exporting():
        return _patches_operator(clouds, count, size)
    return _patches(clouds, count, size)


def _patches(clouds: Tensor, count: int, size: int) -> Tensor:
    if _has_kernel(clouds) and clouds.shape[2] == 3:
        from .backends.numba import patches

        return patches.patches(clouds, count, size)
    apart, rows = clouds.square().sum(2), []
    for _ in range(count):
        rows.append((clouds - gather(clouds, apart.argmax(1, keepdim=True))).square().sum(2))
        apart = rows[0] if len(rows) == 1 else torch.minimum(apart, rows[-1])
    return torch.stack(rows, 1).topk(size, 2, largest=False).indices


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


def nearest_squares(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's squared distance to the other cloud: (B, n) and (B, m)."""
    in_y, in_x = nearest(x, y)
    there, back = x - gather(y, in_y), y - gather(x, in_x)
    return there.square().sum(2), back.square().sum(2)


def pair_chamfer(pair: Pair) -> Tensor:
    batch = batch_shape(pair)
    x, y, wx, wy = flattened(pair, batch)
    squares = nearest_squares(_without_padding(x, wx), _without_padding(y, wy))
    there, back = (s.mean(1) if w is None else (s * w).sum(1) / w.sum(1) for s, w in zip(squares, (wx, wy)))
    return (there + back).reshape(batch)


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
