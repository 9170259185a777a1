"""Nearest neighbours, on the CPU's kernel."""

import torch
from torch import Tensor

from bosw_lightning.core.neighbours import nearest_in_batch
from bosw_lightning.nn.ops.backends.interface import NearestProblem


def covers(problem: NearestProblem) -> bool:
    return problem.x.is_cpu


def solve(problem: NearestProblem) -> tuple[Tensor, ...]:
    ways = nearest_in_batch(problem.x.numpy(force=True), problem.y.numpy(force=True), problem.one_way)
    return tuple(torch.from_numpy(way.indices) for way in ways)
