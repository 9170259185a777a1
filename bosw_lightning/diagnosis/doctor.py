"""What ``bosw doctor`` measures."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..losses import sliced_wasserstein
from ..models import Network
from ..ops.backends.choice import backend_for, is_interpreting, solver_of
from ..ops.backends.trial import error_of, sample, seconds_of
from .._support.devices import device_name, nvidia_driver

Distance = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass
class Diagnosis:
    device: str
    device_name: str
    driver: str | None
    torch: str
    backend: str
    max_error: float
    workload: str = ""
    loss_seconds: float | None = None
    speedup: float | None = None
    step_seconds: float | None = None
    step_speedup: float | None = None


def plain_torch(x: Tensor, y: Tensor, directions: Tensor) -> Tensor:
    """The fastest SW2 that we could write without a kernel: a matmul, a contiguous sort, and autograd."""
    gaps = (directions @ x.mT).sort(-1).values - (directions @ y.mT).sort(-1).values
    return gaps.square().mean((-1, -2)).sqrt()


def training_step(distance: Distance, clouds: Tensor, directions: Tensor, lean: bool) -> Callable[[], None]:
    network = Network(clouds.shape[1], lean=lean).to(clouds.device)
    optimizer = torch.optim.SGD(network.parameters(), 1e-3, 0.9)

    def step() -> None:
        optimizer.zero_grad()
        distance(network(clouds), clouds, directions).mean().backward()
        optimizer.step()

    return step


def _max_error(device: torch.device, points: int) -> float:
    problem = sample(device, 2, points, 4)
    ties = problem._replace(x=problem.x.round(), y=problem.y.round(), need_x=False)
    far = problem._replace(x=problem.x + 1e4, y=problem.y + 1e4, centre=problem.centre + 1e4, need_x=False)
    return max(error_of(solver_of(backend_for(device), each), each) for each in (problem, ties, far))


def diagnose(device: torch.device) -> Diagnosis:
    backend, is_interpreted = backend_for(device), is_interpreting(device)
    error = _max_error(device, 50 if is_interpreted or backend == "torch" else 300)
    found = Diagnosis(
        str(device), device_name(device), nvidia_driver(), str(torch.__version__), backend_for(device), error
    )
    if is_interpreted:
        return found
    count = 8 if device.type == "cpu" else 32
    x, y, directions = sample(device, count, 2048, 100)[:3]

    def loss(distance: Distance) -> None:
        torch.autograd.grad(distance(x.requires_grad_(), y, directions).sum(), x)

    ours, plain = (seconds_of(functools.partial(loss, each), device) for each in (sliced_wasserstein, plain_torch))
    found.loss_seconds, found.speedup = ours, plain / ours
    steps = training_step(sliced_wasserstein, y, directions, True), training_step(plain_torch, y, directions, False)
    ours, plain = (seconds_of(step, device, 3) for step in steps)
    found.step_seconds, found.step_speedup, found.workload = (
        ours,
        plain / ours,
        f"{count} clouds of 2048 points, 100 directions",
    )
    return found
