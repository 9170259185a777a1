"""Checks a back end against the torch one in float64, and times the two."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bosw_lightning.nn.ops.precision import widest_float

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
    y = 0.5 * y + 1
    thetas = torch.nn.functional.normalize(thetas, dim=2)
    return SliceProblem(x, y, thetas, None, None, need_x=True)


def sample_like(problem: AnyProblem) -> AnyProblem:
    """A small problem that needs the same compiled programs."""
    _, points, dim = problem[0].shape
    if isinstance(problem, NearestProblem):
        return NearestProblem(*sample(problem.x.device, 2, 300, 1, dim)[:2])
    small = sample(problem[0].device, 2, points, 8, dim)
    if isinstance(problem, PatchProblem):
        return PatchProblem(small.x, min(8, points), min(8, points))
    return small._replace(p=problem.p if problem.p == 2 else 3.0, need_x=problem.need_x, need_y=problem.need_y)


def _gaps(points: Tensor, cloud: Tensor, indices: Tensor) -> Tensor:
    return (points - cloud.take_along_dim(indices[..., None], -2)).norm(dim=-1)


def _comparable(problem: AnyProblem, results: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Indices become distances, since either point of a tie is right. Slices leave their back end's own unit."""
    if isinstance(problem, NearestProblem):
        return _gaps(problem.x, problem.y, results[0]), _gaps(problem.y, problem.x, results[1])
    if isinstance(problem, PatchProblem):
        centres = problem.clouds.take_along_dim(results[0][..., :1], 1)
        return centres, _gaps(centres[:, :, None], problem.clouds[:, None], results[0])
    unit, costs, *gradients = results
    slope = unit[:, None, None] ** (problem.p - 1)
    return costs * unit[:, None] ** problem.p, *(gradient * slope for gradient in gradients)


def error_of(solver: Solver, problem: Any) -> float:
    """The largest relative error among the results. NaN counts as infinite."""
    wide = widest_float(problem[0].device)
    widened = type(problem)(*(part.to(wide) if isinstance(part, Tensor) else part for part in problem))
    plain = _PLAIN[OPERATIONS[type(problem)]]
    pairs = zip(_comparable(widened, solver.solve(problem)), _comparable(widened, plain.solve(widened)))
    errors = [(result - right).norm() / right.norm().clamp(min=1e-30) for result, right in pairs if right.numel()]
    return max(float(error.nan_to_num(math.inf)) for error in errors)


def seconds_of(job: Callable[[], object], device: torch.device, repeats: int = 5) -> float:
    """The median time, after one call to warm up."""
    marks = []
    for _ in range(repeats + 1):
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        marks.append(time.perf_counter())
    return statistics.median(later - earlier for earlier, later in zip(marks, marks[1:]))
