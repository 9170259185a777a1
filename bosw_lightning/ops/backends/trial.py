"""Checks a back end against the torch one in float64, and times the two."""

import statistics
import time
from collections.abc import Callable

import torch

from ..precision import widest_float
from . import torch as torch_backend
from .interface import Backend, Problem

TOLERANCE = 1e-3


def sample(device: torch.device, count: int, points: int, slices: int, dim: int = 3) -> Problem:
    """Seeded clouds, with p = 2 and a gradient in x."""
    generator = torch.Generator().manual_seed(0)
    x, y, directions = (torch.randn(count, size, dim, generator=generator) for size in (points, points, slices))
    x, y, directions = (part.to(device) for part in (x, 0.5 * y + 1, torch.nn.functional.normalize(directions, dim=2)))
    return Problem(x, y, directions, None, None, y[:, 0], x.new_full((count,), 4), 2.0, None, True, False)


def error_of(backend: Backend, problem: Problem) -> float:
    """The largest relative error among the costs and the gradients. NaN counts as infinite."""
    wide = widest_float(problem.x.device)
    widened = {name: getattr(problem, name).to(wide) for name in ("x", "y", "directions", "centre", "unit")}
    pairs = zip(backend.solve(problem), torch_backend.solve(problem._replace(**widened)))
    errors = [(found - right).norm() / right.norm() for found, right in pairs if right.numel()]
    return float(torch.stack(errors).nan_to_num(torch.inf).max())


def seconds_of(job: Callable[[], object], device: torch.device, repeats: int = 5) -> float:
    """The median time, after one call to warm up."""
    marks = []
    for _ in range(repeats + 1):
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        marks.append(time.perf_counter())
    return statistics.median(later - earlier for earlier, later in zip(marks, marks[1:]))
