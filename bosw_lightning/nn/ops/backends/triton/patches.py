"""Runs the kernels for farthest-point sampling and for each centre's nearest points."""

import torch
from torch import Tensor

from bosw_lightning.nn.ops.backends.interface import PatchProblem

from . import launch, searching

MOST_POINTS = 8192
MOST_DIM = 3  # a cloud stays in one program's registers


def programs_of(problem: PatchProblem) -> tuple[launch.Program, ...]:
    _, n, dim = problem.clouds.shape
    bits = launch.bits_for(n)
    warps = 1 << (launch.thread_bits_for(bits) - 5)
    kernels = searching.farthest_points, searching.nearest_members
    return tuple(launch.Program.of(kernel, warps, DIM=dim, SIZE=1 << bits) for kernel in kernels)


def covers(problem: PatchProblem) -> bool:
    _, n, dim = problem.clouds.shape
    return launch.can_read(problem.clouds) and n <= MOST_POINTS and dim <= MOST_DIM


def solve(problem: PatchProblem) -> tuple[Tensor]:
    clouds = problem.clouds.contiguous()
    count = problem.centres
    size = problem.size
    batch, n, _ = clouds.shape
    sampling, filling = programs_of(problem)
    centres = launch.new_buffer(clouds, batch, count, dtype=torch.int32)
    members = launch.new_buffer(clouds, batch, count, size, dtype=torch.int64)
    sampling.run(batch, clouds, centres, n, count)
    filling.run(batch * count, clouds, centres, members, n, count, size)
    return (members,)
