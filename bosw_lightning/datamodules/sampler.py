"""Samplers that keep no state that a checkpoint would need."""

import math
from collections.abc import Iterator

import numpy as np
from lightning.pytorch import Trainer
from torch import distributed
from torch.utils.data import DistributedSampler, SequentialSampler

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.lightning_internals import batches_done

from .transforms import Request


def global_batch(size: int, clouds: int, ranks: int) -> int:
    """A set that is smaller than ``size`` makes one batch, filled up to at least two clouds for each rank."""
    if size % ranks or size < 2 * ranks:
        raise BoswError(
            f"{option('data.batch_size')} is the global batch, and {size} does not split evenly into at least two "
            f"clouds for each of {ranks} ranks. Use {max(2, round(size / ranks)) * ranks}."
        )
    return min(size, ranks * max(2, math.ceil(clouds / ranks)))


def rank_and_ranks() -> tuple[int, int]:
    is_shared = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)


class OwnSampler(DistributedSampler, SequentialSampler):
    """It passes for both, so that Lightning never puts one of its own in its place."""


class ShuffledBatches(OwnSampler):
    """Deals out whole batches, from wherever the trainer stands. Without one, each pass is the next epoch."""

    def __init__(self, clouds: int, size: int, seed: int, trainer: Trainer | None) -> None:
        self.clouds = clouds
        self.size = size
        self.seed = seed
        self.trainer = trainer
        self.epoch = 0

    def __len__(self) -> int:
        return max(1, self.clouds // self.size)

    def __iter__(self) -> Iterator[Request]:  # type: ignore[override]
        epoch = self.epoch
        done = 0
        if self.trainer and self.trainer.training:
            epoch = 0 if self.trainer.overfit_batches else self.trainer.current_epoch  # type: ignore[attr-defined]
            done = batches_done(self.trainer)
        self.epoch = epoch + 1
        rank, ranks = rank_and_ranks()
        size = global_batch(self.size, self.clouds, ranks)
        order = np.random.default_rng((self.seed, epoch)).permutation(self.clouds)
        for number in range(done, len(self)):
            yield Request(epoch, number, order.take(number * size + np.arange(size), mode="wrap"), rank, ranks)


class OrderedClouds(OwnSampler):
    """Every cloud once, on one of the ranks. With ``is_filled``, an index of -1 gives all ranks equally many."""

    def __init__(self, clouds: int, is_filled: bool) -> None:
        rank, ranks = rank_and_ranks()
        self.indices = [*range(clouds), *[-1] * (-clouds % ranks if is_filled else 0)][rank::ranks]

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices)
