"""Scores reconstructions over one pass through a loader."""

import math
import time
from typing import Any, cast

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler

from bosw_lightning.callback import TrainerRanks
from bosw_lightning.core.errors import without_warnings
from bosw_lightning.core.scoring.options import RUN_CHEAP, RUN_EXACT, RUN_NAMES, RUN_THRESHOLD
from bosw_lightning.datamodules.batch import CloudBatch, target_of
from bosw_lightning.datamodules.batches import ScoringBatches
from bosw_lightning.datamodules.sampler import OwnSampler
from bosw_lightning.nn.metrics.reconstruction import ReconstructionScores

# Rough costs, which only decide how often exact transport is affordable.
_EXACT_SECONDS = 0.024  # for both plans of a pair of 2048 points, on two cores; it grows about as n ** 1.5
_CPU_SECONDS = 8e-6
_GPU_SECONDS = 1e-7  # to train on one point
_EXACT_SHARE = 0.02
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def spread(count: int, among: int) -> list[int]:
    return np.linspace(0, among, min(count, among), endpoint=False).astype(int).tolist()


def affordable_period(trainer: Trainer, clouds: int, points: int, batch: int) -> int:
    """The epochs between exact scores that keep them a small share of the time. It uses no clock, so runs repeat."""
    per_point = _CPU_SECONDS if trainer.strategy.root_device.type == "cpu" else _GPU_SECONDS
    epoch = trainer.num_training_batches * batch * points * per_point
    return max(1, math.ceil(clouds * _EXACT_SECONDS * (points / 2048) ** 1.5 / (_EXACT_SHARE * epoch)))


class Numbering:
    """Numbers the clouds of a user's loader. With several ranks, its sampler repeats some to fill up: those get -1."""

    def __init__(self, trainer: Trainer, loader: Any) -> None:
        self.ranks = TrainerRanks(trainer)
        self.seen = 0
        sampler = getattr(loader, "sampler", None)
        is_padded = isinstance(sampler, DistributedSampler) and not isinstance(sampler, OwnSampler)
        self.real = len(cast(Any, sampler).dataset) if is_padded else math.inf

    def __call__(self, batch: CloudBatch) -> np.ndarray:
        positions = (self.seen + np.arange(len(batch.points))) * self.ranks.size + self.ranks.rank
        self.seen += len(batch.points)
        return np.where(positions < self.real, positions if batch.index is None else batch.index.cpu().numpy(), -1)


def _priority(positions: np.ndarray) -> np.ndarray:
    """However many places there are, those with the lowest priorities lie evenly among them."""
    return positions * _GOLDEN_RATIO % 1


class Scoring:
    """Every cloud gets the cheap scores. Exact transport gets some from all over the set.

    The length of a user's loader may be unknown, so its likeliest clouds wait until it has ended.
    """

    def __init__(self, trainer: Trainer, loader: Any, exact_clouds: int) -> None:
        self.ranks = TrainerRanks(trainer)
        self.numbering = Numbering(trainer, loader)
        self.exact_clouds = exact_clouds
        self.exact_seconds = 0.0
        self.cheap = ReconstructionScores(RUN_THRESHOLD, scores=RUN_CHEAP).to(trainer.strategy.root_device)
        self.exact = ReconstructionScores(scores=RUN_EXACT, tolerance=0).to(trainer.strategy.root_device)
        dataset = getattr(loader, "dataset", None)
        self.chosen = spread(exact_clouds, len(dataset)) if isinstance(dataset, ScoringBatches) else None
        self.waiting: dict[int, tuple[Tensor, Tensor]] = {}

    def update(self, rebuilt: Tensor, batch: CloudBatch) -> None:
        numbers = self.numbering(batch if self.chosen is not None else batch._replace(index=None))
        if self.chosen is None and batch.index is not None:
            numbers[batch.index.cpu().numpy() < 0] = -1
        target = target_of(batch)
        real = np.count_nonzero(numbers >= 0)
        self.cheap.update(rebuilt[:real], target[:real])
        wanted = self._likeliest(np.append(list(self.waiting), numbers[:real])) if self.chosen is None else self.chosen
        if rows := np.flatnonzero(np.isin(numbers, wanted)).tolist():
            self.waiting |= zip(numbers[rows].tolist(), zip(rebuilt[rows].cpu(), target[rows].cpu()))
            self.waiting = {number: self.waiting[number] for number in wanted if number in self.waiting}

    def _likeliest(self, positions: np.ndarray) -> list[int]:
        return positions[_priority(positions).argsort()[: self.exact_clouds]].astype(int).tolist()

    def _score_exactly(self) -> None:
        began = time.perf_counter()
        total = int(self.ranks.sum(self.cheap.count))
        chosen = self._likeliest(np.arange(total)) if self.chosen is None else self.chosen
        if pairs := [self.waiting[number] for number in sorted(chosen) if number in self.waiting]:
            self.exact.update(*map(list, zip(*pairs)))
        self.exact_seconds = time.perf_counter() - began

    def compute(self) -> dict[str, Tensor]:
        if self.exact_clouds:
            self._score_exactly()
        with without_warnings():  # a rank may have had no cloud
            scores = self.cheap.compute()
            if self.exact_clouds and (count := self.ranks.sum(self.exact.count)):
                scores |= self.exact.compute() | {"exact_clouds": count}
        return {RUN_NAMES.get(name, name): value for name, value in scores.items()}
