"""Moves one cloud onto another. Unlike a flow with steps of fixed length, it arrives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bosw_lightning.core.errors import require_count
from bosw_lightning.core.sphere.randomise import Draws, orthonormal
from bosw_lightning.functional import sliced_wasserstein
from bosw_lightning.nn.ops import Array
from bosw_lightning.nn.ops.precision import widest_float

from .inputs import single_pair

_SLICES_PER_STEP = 24
_MOMENTUM = 0.8
_LANDED = 1e-7  # SW2 as a share of the target's spread
_WINDOW = 50  # steps over which progress is judged
_PATIENCE = 10  # windows without progress that end a run which could still land


class Morphed(NamedTuple):
    points: Tensor
    slices: int


def morph(source: Array, target: Array, *, seed: int = 0, max_slices: int = 200_000) -> Morphed:
    """Move ``source`` ``(n, d)`` onto ``target`` ``(m, d)``, by full steps on SW² with momentum.

    With n = m, each point lands on a point of its own. Otherwise the points settle where SW2 stops falling. The
    result holds the moved points, in float64, in the source's order and on its device; and the number of slices.

    >>> source, target = torch.rand(2, 50, 3, generator=torch.Generator().manual_seed(0))
    >>> moved = morph(source, target).points
    >>> bool(torch.cdist(moved, target.double()).amin(0).max() < 1e-5)
    True
    """
    require_count("seed", seed, 0)
    require_count("max_slices", max_slices)
    device = next((cloud.device for cloud in (source, target) if isinstance(cloud, Tensor)), torch.device("cpu"))
    source, target = single_pair(source, target)
    centre = target.mean(0)
    unit = float((target - centre).square().mean().sqrt()) or 1.0
    points = (source - source.mean(0)) / unit
    goal = (target - centre) / unit
    dim = goal.shape[1]
    count = min(max_slices, dim * math.ceil(_SLICES_PER_STEP / dim))

    def offsets(moved: Tensor, step: int) -> tuple[float, Tensor]:
        """SW2, and each point's mean offset from its sorted partners, scaled so that a shift is undone in one step."""
        moved = moved.detach().requires_grad_()
        with torch.enable_grad():
            value = sliced_wasserstein(
                moved, goal, torch.from_numpy(orthonormal(count, dim, Draws((seed, step), 1))[0])
            )
        return value.item(), torch.autograd.grad(value, moved)[0] * (value.item() * len(moved) * dim)

    points, steps = _descend(points, offsets, max_slices // count, can_land=len(points) == len(goal))
    return Morphed((points * unit + centre).to(widest_float(device)).to(device), steps * count)


def _descend(
    points: Tensor, offsets: Callable[[Tensor, int], tuple[float, Tensor]], most_steps: int, can_land: bool
) -> tuple[Tensor, int]:
    velocity = torch.zeros_like(points)
    rate = 1.0
    best = float("inf")
    total = 0.0
    stalls = 0
    for step in range(1, most_steps + 1):
        value, offset = offsets(points, step)
        if value < _LANDED:
            return points, step
        velocity = _MOMENTUM * velocity + offset
        points = points - rate * velocity
        total += value
        if step % _WINDOW == 0:
            stalls = 0 if total < 0.98 * best else stalls + 1
            best = min(best, total)
            total = 0.0
            if stalls >= (_PATIENCE if can_land else 1):  # only the noise of the directions is left: cool it down
                rate = rate / 4
                can_land = False
                if rate < 0.01:
                    return points, step
    return points, most_steps
