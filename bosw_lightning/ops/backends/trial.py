"""Checks a back end against the torch one in float64, and times the two."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..precision import widest_float
from .interface import OPERATIONS, AnyProblem, NearestProblem, PatchProblem, SliceProblem, Solver
from .torch import nearest, patches, slices

TOLERANCE = 1e-3
_PLAIN: dict[str, Any] = {"slices": slices, "nearest": nearest, "patches": patches}


def sample(device: torch.device, count: int, points: int, directions: int, dim: int = 3) -> SliceProblem:
    """Seeded clouds, with p = 2 and a gradient in x. The user's default type and device do not change them."""
    generator = torch.Generator("cpu").manual_seed(0)
    x, y, thetas = (
        torch.randn(count, size, dim, generator=generator, dtype=torch.float32, device="cpu").to(device)
        for size in (points, points, directions)
    )
    y, thetas = 0.5 * y + 1, torch.nn.functional.normalize(thetas, dim=2)
    return SliceProblem(x, y, thetas, None, None, y[:, 0], x.new_full((count,), 4), 2.0, None, True, False)


def sample_like(problem: AnyProblem) -> AnyProblem:
    """A small problem that needs the same compiled programs."""
    _, points, dim = problem[0].shape
    if isinstance(problem, NearestProblem):
        return NearestProblem(*sample(problem.x.device, 2, 300, 1, dim)[:2])
    small = sample(problem[0].device, 2, points, 8, dim)
    if isinstance(problem, PatchProblem):
        return PatchProblem(small.x, min(8, points), min(8, points))
    return small._replace(p=problem.p if problem.p in (2, math.inf) else 3.0, need_x=problem.need_x, need_y=problem.need_y)


def _error(found: Tensor, right: Tensor) -> Tensor:
    if right.is_floating_point():
        return (found - right).norm() / right.norm()
    return (found != right).sum() / right.numel()


def error_of(solver: Solver, problem: Any) -> float:
    """The largest relative error of a result; for indices, the share that are wrong. NaN counts as infinite."""
    wide = widest_float(problem[0].device)
    widened = type(problem)(*(part.to(wide) if isinstance(part, Tensor) else part for part in problem))
    pairs = zip(solver.solve(problem), _PLAIN[OPERATIONS[type(problem)]].solve(widened))
    return max(float(_error(found, right).nan_to_num(math.inf)) for found, right in pairs if right.numel())


def seconds_of(job: Callable[[], object], device: torch.device, repeats: int = 5) -> float:
    """The median time, after one call to warm up."""
    marks = []
    for _ in range(repeats + 1):
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        marks.append(time.perf_counter())
    return statistics.median(later - earlier for earlier, later in zip(marks, marks[1:]))
