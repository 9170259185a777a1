"""Farthest-point sampling and each centre's nearest points, in operations that can be exported."""

import torch
from torch import Tensor

from bosw_lightning.nn.ops.backends.interface import PatchProblem
from bosw_lightning.nn.ops.precision import smallest, squared_lengths


def covers(problem: PatchProblem) -> bool:
    return True


def solve(problem: PatchProblem) -> tuple[Tensor]:
    clouds = problem.clouds
    apart = squared_lengths(clouds)
    rows = []
    for _ in range(problem.centres):
        farthest = apart.argmax(1, keepdim=True)
        centre = clouds.gather(1, farthest[..., None].expand(-1, -1, clouds.shape[2]))
        rows.append(squared_lengths(clouds - centre))
        apart = rows[0] if len(rows) == 1 else torch.minimum(apart, rows[-1])
    return (smallest(torch.stack(rows, 1), problem.size),)
