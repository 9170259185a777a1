"""Runs the kernel for nearest neighbours, once in each direction."""

import math

import torch
from torch import Tensor

from bosw_lightning.nn.ops.backends.interface import NearestProblem

from . import launch, searching

MOST_DIM = 8
_QUERIES = 128
_TARGETS = 16
_INTERPRETED_TARGETS = 512  # the interpreter pays for each turn of a loop


def programs_of(problem: NearestProblem) -> tuple[launch.Program]:
    is_long = launch.is_interpreted() and max(problem.x.shape[1], problem.y.shape[1]) > _INTERPRETED_TARGETS
    targets = _INTERPRETED_TARGETS if is_long else _TARGETS
    return (launch.Program.of(searching.nearest, 4, DIM=problem.x.shape[2], QUERIES=_QUERIES, TARGETS=targets),)


def covers(problem: NearestProblem) -> bool:
    return launch.can_read(problem.x) and problem.x.shape[2] <= MOST_DIM


def solve(problem: NearestProblem) -> tuple[Tensor, ...]:
    (program,) = programs_of(problem)

    def search(queries: Tensor, targets: Tensor) -> Tensor:
        count, n, _ = queries.shape
        indices = launch.new_buffer(queries, count, n, dtype=torch.int64)
        program.run(count * math.ceil(n / _QUERIES), queries, targets, indices, n, targets.shape[1])
        return indices

    x = problem.x.contiguous()
    y = problem.y.contiguous()
    return (search(x, y),) if problem.one_way else (search(x, y), search(y, x))
