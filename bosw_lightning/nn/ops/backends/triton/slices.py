"""Runs the kernel for slices, in chunks of directions so that its buffers stay small."""

import math

import torch

from bosw_lightning.core.slice_summary import Slices
from bosw_lightning.nn.ops.backends.framing import in_frame
from bosw_lightning.nn.ops.backends.interface import SliceProblem
from bosw_lightning.nn.ops.precision import exact_matmul

from . import launch, sorting

MOST_POINTS = 4096
MOST_DIM = 8
_BUFFER_VALUES = 1 << 26


def programs_of(problem: SliceProblem) -> tuple[launch.Program]:
    _, n, dim = problem.x.shape
    cost = {2: sorting.SQUARE, math.inf: sorting.LARGEST}.get(problem.p, sorting.POWER).value
    bits = launch.bits_for(n)
    thread_bits = launch.thread_bits_for(bits)
    constants = {"DIM": dim, "COST": cost, "NEED_X": problem.need_x, "NEED_Y": problem.need_y}
    warps = 1 << (thread_bits - 5)
    return (launch.Program.of(sorting.transport, warps, **constants, BITS=bits, THREAD_BITS=thread_bits),)


def covers(problem: SliceProblem) -> bool:
    _, n, dim = problem.x.shape
    is_plain = problem.x_weights is None and problem.y_weights is None
    return is_plain and launch.can_read(problem.x) and n == problem.y.shape[1] <= MOST_POINTS and dim <= MOST_DIM


def solve(problem: SliceProblem) -> Slices:
    return in_frame(_solve, problem)


def _solve(problem: SliceProblem) -> Slices:
    count, n, _ = problem.x.shape
    slices = problem.directions.shape[1]
    size = max(1, _BUFFER_VALUES // (count * n))
    total = _solve_chunk(problem, slice(size))
    for first in range(size, slices, size):
        unit, costs, x_gradient, y_gradient = _solve_chunk(problem, slice(first, first + size))
        gradients = x_gradient.add_(total.x_gradient), y_gradient.add_(total.y_gradient)
        total = Slices(unit, torch.cat([total.costs, costs], 1), *gradients)
    return total


def _solve_chunk(problem: SliceProblem, chunk: slice) -> Slices:
    x, y, centre, unit = (part.contiguous() for part in (problem.x, problem.y, problem.centre, problem.unit))
    thetas = problem.directions[:, chunk].contiguous()
    count, n, dim = x.shape
    slices = thetas.shape[1]
    stride = slices * dim if len(thetas) > 1 else 0
    needs = problem.need_x, problem.need_y
    costs = launch.new_buffer(x, count, slices, dtype=torch.float64)
    slopes = [launch.new_buffer(x, count, slices, n) if need else unit for need in needs]
    (program,) = programs_of(problem)
    program.run(count * slices, x, y, thetas, centre, unit, costs, *slopes, n, slices, stride, min(problem.p, 1e30))

    share = 1 / problem.directions.shape[1] if problem.factors is None else problem.factors[:, chunk, None].float()
    gradients = [
        exact_matmul(by_point.mT, thetas * (share * sign * problem.p / n)) if need else x.new_empty(count, 0, dim)
        for need, by_point, sign in zip(needs, slopes, (1, -1))
    ]
    return Slices(unit, costs, *gradients)
