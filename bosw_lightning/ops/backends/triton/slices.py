"""Runs the kernel for slices, in chunks of directions so that its buffers stay small."""

import math

import torch

from ...precision import exact_matmul
from ..interface import SliceProblem, Solution
from . import launch, sorting

MOST_POINTS, MOST_DIM = 4096, 8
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


def solve(problem: SliceProblem) -> Solution:
    x, y, centre, unit = (part.contiguous() for part in (problem.x, problem.y, problem.centre, problem.unit))
    (count, n, dim), slices, (program,) = x.shape, problem.directions.shape[1], programs_of(problem)
    needs, size = (problem.need_x, problem.need_y), max(1, _BUFFER_VALUES // (count * n))
    gradients, costs = [x.new_zeros(count, n * need, dim) for need in needs], []
    for first in range(0, slices, size):
        thetas = problem.directions[:, first : first + size].contiguous()
        part, stride = thetas.shape[1], thetas[0].numel() * (len(thetas) > 1)
        costs.append(launch.new_buffer(x, count, part, dtype=torch.float64))
        slopes = [launch.new_buffer(x, count, part, n) if need else unit for need in needs]
        program.run(count * part, x, y, thetas, centre, unit, costs[-1], *slopes, n, part, stride, min(problem.p, 1e30))
        share = 1 / slices if problem.factors is None else problem.factors[:, first : first + size, None].float()
        for gradient, by_point, sign in zip(gradients, slopes, (1, -1)):
            if gradient.shape[1]:
                gradient.add_(exact_matmul(by_point.mT, thetas * share), alpha=sign * problem.p / n)
    spoilt = (0 * unit)[:, None]  # NaN where a cloud is not finite, whichever place the sort gave that point
    return Solution(torch.cat(costs, 1) + spoilt, *gradients)
