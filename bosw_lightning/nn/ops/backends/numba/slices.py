"""Slice costs, on the CPU's kernels."""

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.kernels import general
from bosw_lightning.core.kernels.bitonic import LANES
from bosw_lightning.core.kernels.paired import run_paired
from bosw_lightning.core.kernels.slices import (
    MATMUL_DIM,
    NETWORK_POINTS,
    centres_and_units,
    even_weights,
    run_on_threads,
)
from bosw_lightning.nn.ops.backends.interface import SliceProblem, Solution
from bosw_lightning.nn.ops.backends.torch.slices import centred
from bosw_lightning.nn.ops.precision import exact_matmul

_CHUNK_PROJECTIONS = 1 << 20


def array_of(values: Tensor, dtype: type | None = None) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True), dtype)


def covers(problem: SliceProblem) -> bool:
    return problem.x.is_cpu


def solve(problem: SliceProblem) -> Solution:
    return _solve_projected(problem) if problem.x.shape[2] > MATMUL_DIM else _solve_fused(problem)


def _solve_fused(problem: SliceProblem, by_axis: bool = False) -> Solution:
    """With ``by_axis``, the clouds lie in memory as (B, d, n), and so will the gradients."""
    count, n, dim = problem.x.shape
    m = problem.y.shape[1]
    slices = problem.directions.shape[1]
    wx = problem.x_weights
    wy = problem.y_weights
    dtype = problem.x.dtype
    u, v = (even_weights(size) if w is None else array_of(w, np.float64) for w, size in ((wx, n), (wy, m)))
    xs = np.empty((count, dim, n))
    ys = np.empty((count, dim, m))
    finite = np.ones(count, np.bool_)
    centre = array_of(problem.centre)
    unit = array_of(problem.unit)
    for cloud, weights, out in ((problem.x, u, xs), (problem.y, v, ys)):
        general.load(cloud.numpy(force=True) if by_axis else array_of(cloud), weights, centre, unit, out, finite)
    costs = np.full((count, slices), np.nan)
    directions = array_of(problem.directions, np.float64)
    shares = np.full((1, slices), 1 / slices) if problem.factors is None else array_of(problem.factors, np.float64)
    batch = general.Batch(xs, ys, finite, u, v, directions, shares, costs, problem.p, dtype == torch.float64)

    run, group = (general.run_short, LANES) if max(n, m) <= NETWORK_POINTS else (general.run_long, 1)
    if group > 1 and n == m and problem.p == 2 and wx is None and wy is None and dtype == torch.float32:
        run = run_paired
    gx, gy = run_on_threads(run, group, batch, problem.need_x, problem.need_y)
    return Solution(torch.from_numpy(costs), _gather(gx, finite, dtype, by_axis), _gather(gy, finite, dtype, by_axis))


def _gather(copies: np.ndarray, finite: np.ndarray, dtype: torch.dtype, by_axis: bool) -> Tensor:
    _, count, dim, n = copies.shape
    kind = np.float64 if dtype == torch.float64 else np.float32
    total = np.empty((count, dim, n), kind).swapaxes(1, 2) if by_axis else np.empty((count, n, dim), kind)
    if n:
        general.add_copies(copies, finite, total)
    return torch.from_numpy(total)


def _solve_projected(problem: SliceProblem) -> Solution:
    """Projects by a matmul. Each eight projections of a cloud then go to the kernel as a cloud in eight dimensions."""
    x = centred(problem.x, problem.x_weights, problem.centre)
    y = centred(problem.y, problem.y_weights, problem.centre)
    count, n, _ = x.shape
    m = y.shape[1]
    slices = problem.directions.shape[1]
    factors = x.new_full((count, slices), 1 / slices) if problem.factors is None else problem.factors
    thetas = torch.nn.functional.pad(problem.directions, (0, 0, 0, -slices % LANES))
    factors = torch.nn.functional.pad(factors, (0, -slices % LANES))
    size = LANES * max(1, _CHUNK_PROJECTIONS // (LANES * max(1, count) * (n + m)))
    costs = []
    gradients = [x[:, :0], y[:, :0]]
    for part, shares in zip(thetas.split(size, 1), factors.split(size, 1)):
        groups = part.shape[1] // LANES
        a, b = (exact_matmul(part, cloud.mT).view(-1, LANES, cloud.shape[1]).mT for cloud in (x, y))
        wx, wy = (
            w if w is None or len(w) == 1 else w.repeat_interleave(groups, 0)
            for w in (problem.x_weights, problem.y_weights)
        )
        found = _solve_fused(
            problem._replace(
                x=a,
                y=b,
                directions=torch.eye(LANES)[None],
                x_weights=wx,
                y_weights=wy,
                centre=x.new_zeros(len(a), LANES),
                unit=problem.unit.repeat_interleave(groups),
                factors=shares.reshape(-1, LANES),
            ),
            by_axis=True,
        )
        costs.append(found.costs.view(count, groups * LANES))
        for side, slopes in enumerate(found[1:]):
            if slopes.shape[1]:
                moves = exact_matmul(slopes.mT.reshape(count, groups * LANES, -1).mT, part)
                gradients[side] = gradients[side].add_(moves) if gradients[side].shape[1] else moves
    return Solution(torch.cat(costs, 1)[:, :slices], *gradients)


def centre_and_unit(x: Tensor, y: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    centres, units = centres_and_units(array_of(x), array_of(y), probes.numpy())
    return torch.from_numpy(centres), torch.from_numpy(units)
