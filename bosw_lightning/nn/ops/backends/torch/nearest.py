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
    found = []
    for queries, targets in zip(x.split(clouds), y.split(clouds)):
        found.append(torch.cat([_apart(part, targets).min(2).indices for part in queries.split(rows, 1)], 1))
    return torch.cat(found)


def covers(problem: NearestProblem) -> bool:
    return True


def solve(problem: NearestProblem) -> tuple[Tensor, Tensor]:
    return _nearest(problem.x, problem.y), _nearest(problem.y, problem.x)
