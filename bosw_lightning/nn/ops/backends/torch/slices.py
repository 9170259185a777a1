"""Transport along each direction, by a matmul and a sort."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bosw_lightning.core.slice_summary import Slices
from bosw_lightning.nn.ops.backends.framing import in_frame
from bosw_lightning.nn.ops.backends.interface import SliceProblem
from bosw_lightning.nn.ops.precision import exact_matmul, widest_float

_CPU_PROJECTIONS = 1 << 20
_DEVICE_PROJECTIONS = 1 << 24  # in one chunk


class Coupling(NamedTuple):
    """The optimal transport along each direction, in pieces: each moves ``mass`` over ``gap``, between two points."""

    gap: Tensor
    mass: Tensor | float
    x_point: Tensor
    y_point: Tensor


def _ends(weights: Tensor | None, order: Tensor) -> Tensor:
    """The quantile at which each sorted point's mass ends. Masses are differences of these long sums."""
    mass = torch.ones_like(order) if weights is None else weights[:, None].expand_as(order).gather(-1, order)
    ends = mass.to(widest_float(order.device)).cumsum(-1)
    return ends / ends[..., -1:]


def match(x: Tensor, y: Tensor, directions: Tensor, wx: Tensor | None, wy: Tensor | None) -> Coupling:
    a, order_a = exact_matmul(directions, x.mT).sort(-1)
    b, order_b = exact_matmul(directions, y.mT).sort(-1)
    n = a.shape[-1]
    m = b.shape[-1]
    if wx is None and wy is None and n == m:
        return Coupling(a - b, 1 / n, order_a, order_b)
    ends_a = _ends(wx, order_a)
    ends_b = _ends(wy, order_b)
    ends = torch.cat([ends_a, ends_b], -1).sort(-1).values
    mass = ends.diff(dim=-1, prepend=torch.zeros_like(ends[..., :1])).to(x.dtype)
    i = torch.searchsorted(ends_a.contiguous(), ends.contiguous()).clamp(max=n - 1)
    j = torch.searchsorted(ends_b.contiguous(), ends.contiguous()).clamp(max=m - 1)
    gap = (a.gather(-1, i) - b.gather(-1, j)).where(mass > 0, 0)  # an empty piece may join far points
    return Coupling(gap, mass, order_a.gather(-1, i), order_b.gather(-1, j))


def centred(cloud: Tensor, weights: Tensor | None, centre: Tensor) -> Tensor:
    moved = cloud - centre[:, None]
    return moved if weights is None else moved.where(weights[..., None] > 0, 0)


def covers(problem: SliceProblem) -> bool:
    return True


def solve(problem: SliceProblem) -> Slices:
    return in_frame(_solve, problem)


def _solve(problem: SliceProblem) -> Slices:
    x = centred(problem.x, problem.x_weights, problem.centre)
    y = centred(problem.y, problem.y_weights, problem.centre)
    count, n, dim = x.shape
    m = y.shape[1]
    slices = problem.directions.shape[1]
    p = problem.p
    gx = x.new_zeros(count, n * problem.need_x, dim)
    gy = y.new_zeros(count, m * problem.need_y, dim)
    size = max(1, (_CPU_PROJECTIONS if x.is_cpu else _DEVICE_PROJECTIONS) // max(1, count * (n + m)))
    costs = x.new_empty(count, slices, dtype=widest_float(x.device))
    for first in range(0, slices, size):
        chunk = slice(first, first + size)
        thetas = problem.directions[:, chunk]
        plan = match(x, y, thetas, problem.x_weights, problem.y_weights)
        gap = plan.gap / problem.unit[:, None, None]
        if p == math.inf:
            costs[:, chunk] = gap.abs().amax(-1)
            continue
        slope = plan.mass * (gap if p == 2 else gap.sign() * gap.abs().pow(p - 1))
        costs[:, chunk] = (slope.to(costs.dtype) * gap).sum(-1)
        share = 1 / slices if problem.factors is None else problem.factors[:, chunk, None].to(x.dtype)
        for gradient, points, sign in ((gx, plan.x_point, p), (gy, plan.y_point, -p)):
            if gradient.shape[1]:
                by_point = slope.new_zeros(*slope.shape[:2], gradient.shape[1]).scatter_add_(-1, points, slope)
                gradient.add_(exact_matmul(by_point.mT, thetas * share), alpha=sign)
    return Slices(problem.unit, costs, gx, gy)
