"""Centres and scales clouds for the back ends that run on any device, so that no offset or power loses precision."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from bosw_lightning.core.slice_summary import Slices

from .interface import SliceProblem

_PROBES = 15


@functools.lru_cache(64)
def _probes(points: int, device: torch.device) -> Tensor:
    """Places in a cloud, spread by the golden ratio so that they follow no period."""
    return torch.tensor([int(k * 0.618034 % 1 * points) for k in range(1, _PROBES + 1)], device=device)


def centre_of(cloud: Tensor, weights: Tensor | None, cached: bool = True) -> Tensor:
    """(B, d): the median of a few points, which outliers do not move."""
    probes = _probes if cached else _probes.__wrapped__  # a tensor made inside a transform must not outlive it
    if weights is None:
        points = cloud.index_select(1, probes(cloud.shape[1], cloud.device))
    else:
        counted = (weights > 0).cumsum(1)
        ranks = (probes(1 << 16, cloud.device) * counted[:, -1:] >> 16) + 1
        points = cloud.take_along_dim(torch.searchsorted(counted, ranks).clamp(max=cloud.shape[1] - 1)[..., None], 1)
    return points.sort(1).values[:, _PROBES // 2]


def _largest(cloud: Tensor, weights: Tensor | None) -> Tensor:
    return (cloud if weights is None else cloud.where(weights[..., None] > 0, 0)).abs().amax((1, 2))


def unit_of(x: Tensor, y: Tensor, x_weights: Tensor | None, y_weights: Tensor | None) -> Tensor:
    """(B,): the power of two below the largest coordinate, so that dividing by it rounds nothing."""
    size = torch.maximum(_largest(x, x_weights), _largest(y, y_weights))
    return size.clamp(min=torch.finfo(size.dtype).tiny).log2_().floor_().exp2_()


def in_frame(solve: Callable[[SliceProblem], Slices], problem: SliceProblem) -> Slices:
    """Powers above 2 need the largest gap as their unit, which takes one more pass."""
    x, y, _, x_weights, y_weights = problem[:5]
    if problem.unit is None:
        problem = problem._replace(centre=centre_of(y, y_weights), unit=unit_of(x, y, x_weights, y_weights))
    if problem.p > 2:
        gaps = solve(problem._replace(p=math.inf, need_x=False, need_y=False)).costs.amax(1)
        unit = (gaps * problem.unit).to(x.dtype).where(gaps > 1e-30, problem.unit)
        problem = problem._replace(unit=unit.clamp(min=torch.finfo(x.dtype).tiny))
    return solve(problem)
