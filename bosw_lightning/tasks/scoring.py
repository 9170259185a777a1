"""Scores reconstructions over one pass through a loader."""

import math
import time
import warnings
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor

from bosw_lightning.callback import TrainerRanks
from bosw_lightning.datamodules.batch import CloudBatch, target_of
from bosw_lightning.datamodules.batches import ScoringBatches
from bosw_lightning.nn.metrics.reconstruction import RUN_NAMES, run_scores

# Rough costs, which only decide how often exact transport is affordable.
_EXACT_SECONDS = 0.012  # for a pair of 2048 points, on two cores; it grows about as n ** 1.5
_CPU_SECONDS, _GPU_SECONDS = 8e-6, 1e-7  # to train on one point
_EXACT_SHARE = 0.02


def spread(count: int, among: int) -> list[int]:
    return np.linspace(0, among, min(count, among), endpoint=False).astype(int).tolist()


def affordable_period(trainer: Trainer, clouds: int, points: int, batch: int) -> int:
    """The epochs between exact scores that keep them a small share of the time. It uses no clock, so runs repeat."""
    per_point = _CPU_SECONDS if trainer.strategy.root_device.type == "cpu" else _GPU_SECONDS
    epoch = trainer.num_training_batches * batch * points * per_point
    return max(1, math.ceil(clouds * _EXACT_SECONDS * (points / 2048) ** 1.5 / (_EXACT_SHARE * epoch)))


class Scoring:
    """Every cloud gets the cheap scores. Exact transport gets some from all over our sets, or another's first."""

    def __init__(self, trainer: Trainer, loader: Any, exact_clouds: int) -> None:
        self.ranks, self.seen, self.exact_seconds = TrainerRanks(trainer), 0, 0.0
        self.cheap = run_scores("sw2", "chamfer", "fscore").to(trainer.strategy.root_device)
        self.exact = run_scores("w2", "emd").to(trainer.strategy.root_device)
        dataset = getattr(loader, "dataset", None)
        self.chosen = spread(exact_clouds, len(dataset) if isinstance(dataset, ScoringBatches) else exact_clouds)

    def update(self, rebuilt: Tensor, batch: CloudBatch) -> None:
        counted = (self.seen + np.arange(len(rebuilt))) * self.ranks.size + self.ranks.rank
        index, self.seen = counted if batch.index is None else batch.index.cpu().numpy(), self.seen + len(rebuilt)
        real, target = int((index >= 0).sum()), target_of(batch)
        self.cheap.update(rebuilt[:real], target[:real])
        if len(rows := np.flatnonzero(np.isin(index, self.chosen)).tolist()):
            began = time.perf_counter()
            self.exact.update(rebuilt[rows], target[rows])
            self.exact_seconds += time.perf_counter() - began

    def compute(self) -> dict[str, Tensor]:
        with warnings.catch_warnings(action="ignore"):  # a rank may have had no cloud
            found = self.cheap.compute()
            if self.chosen and (count := self.ranks.sum(self.exact.count)):
                found |= self.exact.compute() | {"exact_clouds": count}
        return {RUN_NAMES.get(name, name): value for name, value in found.items()}
