"""The first part of the machine check: the device, whether its kernels are right, and how fast they are."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bosw_lightning.core.errors import Crash
from bosw_lightning.functional import sliced_wasserstein
from bosw_lightning.nn.devices import device_name, gpu_fault, nvidia_driver, usable_device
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
    devices: int
    workload: str = ""
    loss_seconds: float | None = None
    speedup: float | None = None
    step_seconds: float | None = None
    step_speedup: float | None = None

    def facts(self) -> dict[str, str]:
        facts = {"device": f"{self.device} ({self.device_name})", "driver": self.driver or "none", "torch": self.torch}
        facts |= {"back end": self.backend, "kernels": f"at most {self.max_error:.1g} from float64"}
        if self.loss_seconds is None or self.step_seconds is None:
            return facts | {"timing": "none, since Triton is interpreted"}
        return facts | {
            "loss": f"{1000 * self.loss_seconds:.3g} ms, {self.speedup:.1f} times as fast as plain torch",
            "training step": f"{1000 * self.step_seconds:.3g} ms, {self.step_speedup:.1f} times as fast as plain torch",
            "timed on": self.workload,
        }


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


def diagnose(name: str | None) -> Diagnosis:
    """By default of the GPU, if there is one."""
    if name != "cpu" and (fault := gpu_fault(None)):
        raise Crash(f"{fault} To check the CPU, add --device cpu.")
    device = usable_device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    backend = backend_for(device)
    is_interpreted = is_interpreting(device)
    size = Size(clouds=2, points=40 if is_interpreted or backend == "torch" else 300, directions=4, patches=4)
    results = [
        result for operation in OPERATIONS for result in check_kernel(backend, operation, device, size, timed=False)
    ]
    error = max(result.error for result in results)
    count = torch.cuda.device_count() if device.type == "cuda" else 1
    diagnosis = Diagnosis(
        str(device), device_name(device), nvidia_driver(), str(torch.__version__), backend, error, count
    )
    if is_interpreted:
        return diagnosis
    count = 8 if device.type == "cpu" else 32
    x, y, directions = sample(device, count, 2048, 100)[:3]

    def loss(distance: Distance) -> None:
        torch.autograd.grad(distance(x.requires_grad_(), y, directions).sum(), x)

    ours, plain = (seconds_of(functools.partial(loss, each), device) for each in (sliced_wasserstein, plain_torch))
    diagnosis.loss_seconds = ours
    diagnosis.speedup = plain / ours
    steps = training_step(sliced_wasserstein, y, directions, True), training_step(plain_torch, y, directions, False)
    ours, plain = (seconds_of(step, device, 3) for step in steps)
    diagnosis.step_seconds = ours
    diagnosis.step_speedup = plain / ours
    diagnosis.workload = f"{count} clouds of 2048 points, 100 directions"
    return diagnosis
