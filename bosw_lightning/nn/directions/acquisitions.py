"""Acquisitions: ``(process, candidates, beta, generator) -> scores``. The highest score is picked first."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .gaussian_process import GaussianProcess


def ucb(process: GaussianProcess, pool: Tensor, beta: float, generator: torch.Generator) -> Tensor:
    mean, deviation = process.predict(pool)
    return mean + beta * deviation


def log_ei(process: GaussianProcess, pool: Tensor, beta: float, generator: torch.Generator) -> Tensor:
    """The logarithm of the expected improvement, which still ranks candidates where the improvement underflows."""
    mean, deviation = (part.double() for part in process.predict(pool))
    z = (mean - process.targets.max()) / deviation
    log_density = -z.square() / 2 - math.log(2 * math.pi) / 2
    near = (log_density.exp() + z * torch.special.ndtr(z)).log()
    tail = log_density + torch.log1p(z * math.sqrt(math.pi / 2) * torch.special.erfcx(-z / math.sqrt(2)))
    far_tail = log_density - z.square().log()
    return deviation.log() + near.where(z > -1, tail.where(z > -1e4, far_tail))


def ei(process: GaussianProcess, pool: Tensor, beta: float, generator: torch.Generator) -> Tensor:
    return log_ei(process, pool, beta, generator).exp()


def thompson(process: GaussianProcess, pool: Tensor, beta: float, generator: torch.Generator) -> Tensor:
    return process.sample(pool, generator)


ACQUISITIONS: dict[str, Callable[[GaussianProcess, Tensor, float, torch.Generator], Tensor]] = {
    "ucb": ucb,
    "ei": ei,
    "log_ei": log_ei,
    "thompson": thompson,
}
