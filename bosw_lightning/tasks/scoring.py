"""Scores reconstructions over one pass through an evaluation set."""

import math
import warnings

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, distributed, nn

from ..metrics import ExactTransport, Reconstruction

# Rough costs, which only decide how often exact transport is affordable.
_EXACT_SECONDS = 0.4  # for a pair of 2048 points, on two cores; it grows about as n ** 2.5
_CPU_SECONDS, _GPU_SECONDS = 8e-6, 1e-7  # to train on one point
_EXACT_SHARE = 0.02


def spread(count: int, among: int) -> list[int]:
    return np.linspace(0, among, min(count, among), endpoint=False).astype(int).tolist()


def affordable_period(trainer: Trainer, clouds: int, points: int, batch: int) -> int:
    """The epochs between exact scores that keep them a small share of the time. It uses no clock, so runs repeat."""
    per_point = _CPU_SECONDS if trainer.strategy.root_device.type == "cpu" else _GPU_SECONDS
    epoch = trainer.num_training_batches * batch * points * per_point
    return max(1, math.ceil(clouds * _EXACT_SECONDS * (points / 2048) ** 2.5 / (_EXACT_SHARE * epoch)))


class Scoring(nn.Module):
    """Every cloud gets the cheap scores at once.

    The few for exact transport wait, and are shared out among the ranks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cheap, self.exact = Reconstruction(), ExactTransport()
        self.begin(0)

    def begin(self, exact_clouds: int) -> None:
        self.exact_clouds, self.seen = exact_clouds, 0
        self.waiting: list[tuple[Tensor, Tensor]] = []

    def update(self, rebuilt: Tensor, target: Tensor, index: Tensor, total: int | None) -> None:
        """Without ``total``, exact transport gets the first clouds, and not some from all over the set."""
        index, self.seen = index.cpu(), self.seen + len(index)
        real = int((index >= 0).sum())
        self.cheap.update(rebuilt[:real], target[:real])
        chosen = spread(self.exact_clouds, total or self.exact_clouds)
        for at in np.flatnonzero(np.isin(index.numpy(), chosen)):
            self.waiting.append((rebuilt[at : at + 1].float().cpu(), target[at : at + 1].float().cpu()))

    def compute(self, trainer: Trainer) -> dict[str, Tensor]:
        parts = [self.waiting] * trainer.world_size
        if self.exact_clouds and trainer.world_size > 1:
            with torch.inference_mode(False):
                distributed.all_gather_object(parts, self.waiting)
        pairs = [pair for part in parts for pair in part]
        own = pairs[trainer.global_rank :: trainer.world_size]
        for shape in {target.shape for _, target in own}:
            self.exact.update(*map(torch.cat, zip(*(pair for pair in own if pair[1].shape == shape))))
        values: dict[str, Tensor] = {}
        for metric in (self.cheap, self.exact) if pairs else (self.cheap,):
            with warnings.catch_warnings(action="ignore"):  # a rank may have had no cloud
                values |= metric.compute()
            metric.reset()
        self.begin(0)
        return values
