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
    pairs = list(zip(array_of(problem.x), array_of(problem.y)))
    in_y = np.empty(problem.x.shape[:2], np.int64)
    in_x = np.empty(problem.y.shape[:2], np.int64)
    for number, found in enumerate(on_threads(lambda pair: nearest_both_ways(*pair), pairs)):
        in_y[number], in_x[number] = found
    return torch.from_numpy(in_y), torch.from_numpy(in_x)
