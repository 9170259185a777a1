"""Nearest neighbours, by comparing all pairs."""

import torch
from torch import Tensor

from bosw_lightning.nn.ops.backends.interface import NearestProblem

_CPU_PAIRS = 1 << 20
_DEVICE_PAIRS = 1 << 25  # distances held at once
_UNROLLED_DIM = 8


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
    clouds = max(1, rows // x.shape[1])
    indices = []
    for queries, targets in zip(x.split(clouds), y.split(clouds)):
        indices.append(torch.cat([_apart(part, targets).min(2).indices for part in queries.split(rows, 1)], 1))
    return torch.cat(indices)


def covers(problem: NearestProblem) -> bool:
    return True


def solve(problem: NearestProblem) -> tuple[Tensor, ...]:
    x, y, one_way = problem
    return (_nearest(x, y),) if one_way else (_nearest(x, y), _nearest(y, x))


def k_nearest(x: Tensor, y: Tensor, y_weights: Tensor | None, k: int) -> Tensor:
    """(B, n, k), nearest first. Points of y without a weight come last."""
    rows = max(1, _DEVICE_PAIRS // (len(y) * y.shape[1]))
    indices = []
    for queries in x.split(rows, 1):
        apart = _apart(queries, y)
        apart = apart if y_weights is None else apart.where(y_weights[:, None] > 0, torch.inf)
        indices.append(apart.topk(k, 2, largest=False).indices)
    return torch.cat(indices, 1)
