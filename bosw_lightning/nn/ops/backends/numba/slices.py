"""Slice costs, on the CPU's kernel."""

import torch

from bosw_lightning.core.clouds import Pair
from bosw_lightning.core.slice_summary import Slices
from bosw_lightning.core.sliced import solve_slices
from bosw_lightning.nn.ops.backends.interface import SliceProblem


def covers(problem: SliceProblem) -> bool:
    return problem.x.is_cpu


def solve(problem: SliceProblem) -> Slices:
    tensors = *problem[:5], problem.factors
    x, y, directions, x_weights, y_weights, factors = (
        None if each is None else each.numpy(force=True) for each in tensors
    )
    assert directions is not None
    slices = solve_slices(
        Pair(x, y, x_weights, y_weights), directions, problem.p, factors, problem.need_x, problem.need_y
    )
    return Slices(*map(torch.from_numpy, slices))
