"""Runs the Triton kernel, in chunks of directions so that its buffers stay small."""

import contextlib
import math
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ...precision import exact_matmul
from ..interface import Problem, Solution
from . import kernel

MOST_POINTS, MOST_DIM = 4096, 8
_BUFFER_VALUES = 1 << 26


class Variant(NamedTuple):
    """The kernel's compile-time constants. Each set of them is a program of its own."""

    DIM: int
    COST: int
    NEED_X: bool
    NEED_Y: bool
    BITS: int
    THREAD_BITS: int

    @property
    def warps(self) -> int:
        return 1 << (self.THREAD_BITS - 5)


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)


def variant_of(problem: Problem) -> Variant:
    _, n, dim = problem.x.shape
    cost = {2: kernel.SQUARE, math.inf: kernel.LARGEST}.get(problem.p, kernel.POWER).value
    bits = max(1, (n - 1).bit_length())
    return Variant(dim, cost, problem.need_x, problem.need_y, bits, max(5, bits - 4))  # 16 points for each thread


def covers(problem: Problem) -> bool:
    (count, n, dim), x = problem.x.shape, problem.x
    is_plain = problem.x_weights is None and problem.y_weights is None and x.dtype == torch.float32
    fits = count > 0 and n == problem.y.shape[1] <= MOST_POINTS and dim <= MOST_DIM
    return is_plain and fits and (x.is_cuda or (x.is_cpu and is_interpreted()))


def new_buffer(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def solve(problem: Problem) -> Solution:
    x, y, centre, unit = (part.contiguous() for part in (problem.x, problem.y, problem.centre, problem.unit))
    (count, n, dim), slices, variant = x.shape, problem.directions.shape[1], variant_of(problem)
    needs, size = (problem.need_x, problem.need_y), max(1, _BUFFER_VALUES // (count * n))
    gradients, costs = [x.new_zeros(count, n * need, dim) for need in needs], []
    for first in range(0, slices, size):
        thetas = problem.directions[:, first : first + size].contiguous()
        part, stride = thetas.shape[1], thetas[0].numel() * (len(thetas) > 1)
        costs.append(new_buffer(x, count, part, dtype=torch.float64))
        slopes = [new_buffer(x, count, part, n) if need else unit for need in needs]
        with torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
            arguments = x, y, thetas, centre, unit, costs[-1], *slopes, n, part, stride, min(problem.p, 1e30)
            kernel.transport[(count * part,)](*arguments, **variant._asdict(), num_warps=variant.warps)
        share = 1 / slices if problem.factors is None else problem.factors[:, first : first + size, None].float()
        for gradient, by_point, sign in zip(gradients, slopes, (1, -1)):
            if gradient.shape[1]:
                gradient.add_(exact_matmul(by_point.mT, thetas * share), alpha=sign * problem.p / n)
    spoilt = (0 * unit)[:, None]  # NaN where a cloud is not finite, whichever place the sort gave that point
    return Solution(torch.cat(costs, 1) + spoilt, *gradients)
