"""Nearest neighbours, on the CPU's kernel."""

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.kernels.nearest import nearest_both_ways
from bosw_lightning.core.machine import on_threads
from bosw_lightning.nn.ops.backends.interface import NearestProblem

from .slices import array_of


def covers(problem: NearestProblem) -> bool:
    return problem.x.is_cpu


def solve(problem: NearestProblem) -> tuple[Tensor, Tensor]:
    x = array_of(problem.x)
    y = array_of(problem.y)
    in_y = np.empty(x.shape[:2], np.int64)
    in_x = np.empty(y.shape[:2], np.int64)

    def search(pair: int) -> None:
        there, back = nearest_both_ways(x[pair], y[pair])
        in_y[pair] = there.indices
        in_x[pair] = back.indices

    on_threads(search, range(len(x)))
    return torch.from_numpy(in_y), torch.from_numpy(in_x)
