"""What ``bosw doctor`` measures."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bosw_lightning.nn.devices import device_name, nvidia_driver
from bosw_lightning.nn.losses import sliced_wasserstein
from bosw_lightning.nn.models import Network
from bosw_lightning.nn.ops.backends.choice import backend_for, is_interpreting
from bosw_lightning.nn.ops.backends.trial import sample, seconds_of

from .kernels import OPERATIONS, Size, check_kernel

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


def diagnose(device: torch.device) -> Diagnosis:
    backend, is_interpreted = backend_for(device), is_interpreting(device)
    size = Size(clouds=2, points=40 if is_interpreted or backend == "torch" else 300, directions=4, patches=4)
    results = [own for operation in OPERATIONS for own in check_kernel(backend, operation, device, size, timed=False)]
    error = max(result.error for result in results)
    found = Diagnosis(str(device), device_name(device), nvidia_driver(), str(torch.__version__), backend, error)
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
    found.step_seconds, found.step_speedup = ours, plain / ours
    found.workload = f"{count} clouds of 2048 points, 100 directions"
    return found
