"""Centres and scales a pair of clouds for the back ends, so that no offset or power loses precision."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .backends.choice import has_cpu_kernels, module_of, solve
from .backends.interface import SliceProblem

_PROBES = 15


class SliceInput(NamedTuple):
    """Checked input, with its batch as one axis. The shapes are those of :class:`SliceProblem`."""

    x: Tensor
    y: Tensor
    directions: Tensor
    x_weights: Tensor | None
    y_weights: Tensor | None


class Scaled(NamedTuple):
    """A :class:`Solution`, with the unit of length that it is in."""

    unit: Tensor
    costs: Tensor
    x_gradient: Tensor
    y_gradient: Tensor


@functools.lru_cache(64)
def probes_of(points: int, device: torch.device) -> Tensor:
    """The first three places in a cloud, then more, spread by the golden ratio so that they follow no period."""
    spread = [int(k * 0.618034 % 1 * points) for k in range(1, _PROBES + 1)]
    return torch.tensor([0, 1 % points, 2 % points, *spread], device=device)


def centre_of(cloud: Tensor, weights: Tensor | None, cached: bool = True) -> Tensor:
    """A point amid each cloud that outliers do not move.

    It is the median of the first three points, unless that lies far outside the quartiles of a larger sample. A flow
    amplifies rounding, so another choice for ordinary clouds would change how a stored run goes on.
    """
    probes = probes_of if cached else probes_of.__wrapped__  # a tensor made inside a transform must not outlive it
    if weights is None:
        points = cloud.index_select(1, probes(cloud.shape[1], cloud.device))
    else:
        counted = (weights > 0).cumsum(1)
        ranks = (probes(1 << 16, cloud.device) * counted[:, -1:] >> 16) + 1
        points = cloud.take_along_dim(torch.searchsorted(counted, ranks).clamp(max=cloud.shape[1] - 1)[..., None], 1)
    low, middle, high = points[:, 3:].sort(1).values[:, 3::4].unbind(1)
    reach = 16 * torch.minimum(middle - low, high - middle).amax(1, keepdim=True)
    return points[:, :3].sort(1).values[:, 1].clamp(middle - reach, middle + reach)


def _largest(cloud: Tensor, weights: Tensor | None) -> Tensor:
    return (cloud if weights is None else cloud.where(weights[..., None] > 0, 0)).abs().amax((1, 2))


def unit_of(x: Tensor, y: Tensor, x_weights: Tensor | None, y_weights: Tensor | None) -> Tensor:
    """(B,): the power of two below the largest coordinate, so that dividing by it rounds nothing."""
    size = torch.maximum(_largest(x, x_weights), _largest(y, y_weights))
    return size.clamp(min=torch.finfo(size.dtype).tiny).log2_().floor_().exp2_()


def centre_and_unit(given: SliceInput) -> tuple[Tensor, Tensor]:
    x, y, _, wx, wy = given
    if x.is_cpu and x.dtype == torch.float32 and wx is None and wy is None and has_cpu_kernels():
        return module_of("numba", "slices").centre_and_unit(x, y, probes_of(y.shape[1], y.device))
    return centre_of(y, wy), unit_of(x, y, wx, wy)


def solve_scaled(given: SliceInput, p: float, factors: Tensor | None, need_x: bool, need_y: bool) -> Scaled:
    """Powers above 2 need the largest gap as their unit, which takes one more pass. Autograd must be off."""
    x = given.x
    centre, unit = centre_and_unit(given)
    problem = SliceProblem(*given, centre, unit, p, factors, need_x, need_y)
    if p > 2:
        gaps = solve(problem._replace(p=math.inf, need_x=False, need_y=False)).costs.amax(1)
        unit = (gaps * unit).to(x.dtype).where(gaps > 1e-30, unit).clamp(min=torch.finfo(x.dtype).tiny)
        problem = problem._replace(unit=unit)
    return Scaled(unit, *solve(problem))
