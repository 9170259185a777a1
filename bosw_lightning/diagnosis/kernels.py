"""Checks each kernel of a device's back end against float64, and times it beside the torch back end."""

import functools
from typing import NamedTuple

import torch

from bosw_lightning.nn.ops.backends.choice import solver_of
from bosw_lightning.nn.ops.backends.interface import AnyProblem, NearestProblem, PatchProblem
from bosw_lightning.nn.ops.backends.trial import TOLERANCE, error_of, sample, seconds_of

OPERATIONS = ("slices", "nearest", "patches")


class Size(NamedTuple):
    clouds: int
    points: int
    directions: int
    patches: int


class KernelResult(NamedTuple):
    case: str
    error: float
    milliseconds: float | None = None
    plain_milliseconds: float | None = None

    @property
    def is_right(self) -> bool:
        return self.error <= TOLERANCE


def cases_of(operation: str, device: torch.device, size: Size) -> dict[str, AnyProblem]:
    """The first is the usual one. Those with ties or an offset leave out the gradient, which rounding may reorder."""
    usual = sample(device, size.clouds, size.points, size.directions)
    x = usual.x
    y = usual.y
    odd = size.points - 3
    if operation == "slices":
        return {
            "p = 2": usual,
            "p = 3, both gradients": usual._replace(p=3.0, need_y=True),
            "ties": usual._replace(x=x.round(), y=y.round(), need_x=False),
            "a far offset": usual._replace(x=x + 1e4, y=y + 1e4, need_x=False),
        }
    if operation == "nearest":
        return {"equal sizes": NearestProblem(x, y), "unequal sizes": NearestProblem(x[:, :odd], y[:, : odd // 2])}
    grid = (256 * x).round().clamp(-1000, 1000)  # its squares are exact in float32, so float64 picks the same centres
    members = min(32, odd)
    return {
        "usual": PatchProblem(grid, size.patches, members),
        "an odd size": PatchProblem(grid[:, :odd], size.patches, members),
    }


def check_kernel(backend: str, operation: str, device: torch.device, size: Size, timed: bool) -> list[KernelResult]:
    """It calls the back end itself, so that no fallback can hide a fault."""
    results: list[KernelResult] = []
    for case, problem in cases_of(operation, device, size).items():
        solver = solver_of(backend, problem)
        plain = solver_of("torch", problem)
        result = KernelResult(f"{operation}: {case}", error_of(solver, problem))
        if timed and not results:
            ours, theirs = (
                seconds_of(functools.partial(backend_module.solve, problem), device)
                for backend_module in (solver, plain)
            )
            result = result._replace(milliseconds=1000 * ours, plain_milliseconds=1000 * theirs)
        results.append(result)
    return results
