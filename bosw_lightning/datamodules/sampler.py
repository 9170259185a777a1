"""Samplers that deal out whole batches. They keep no state that a checkpoint would need."""

from collections.abc import Iterator

import numpy as np
from lightning.pytorch import Trainer
from torch import distributed
from torch.utils.data import DistributedSampler

from .._support.errors import BoswError, option
from .._support.lightning_internals import batches_done
from ..data.batches import Request


def global_batch(size: int, clouds: int, ranks: int) -> int:
    """A set that is smaller than ``size`` makes one batch, filled up to at least two clouds for each rank."""
    if size % ranks or size < 2 * ranks:
        raise BoswError(
            f"{option('data.batch_size')} is the global batch, and {size} does not split evenly into at least two "
            f"clouds for each of {ranks} ranks. Use {max(2, round(size / ranks)) * ranks}."
        )
    return min(size, ranks * max(2, -(-clouds // ranks)))


class BatchSampler(DistributedSampler):
    """It is a ``DistributedSampler`` so that Lightning does not put one of its own around it."""

    def __init__(self, clouds: int, size: int, seed: int = 0, trainer: Trainer | None = None) -> None:
        self.clouds, self.size, self.seed, self.trainer, self.epoch = clouds, size, seed, trainer, 0

    def _rank_and_ranks(self) -> tuple[int, int]:
        is_shared = distributed.is_available() and distributed.is_initialized()
        return (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)


class ShuffledBatches(BatchSampler):
    """Goes on from wherever the trainer stands. Without one, each pass is the next epoch."""

    def __len__(self) -> int:
        return max(1, self.clouds // self.size)

    def __iter__(self) -> Iterator[Request]:  # type: ignore[override]
        trainer, (rank, ranks) = self.trainer, self._rank_and_ranks()
        epoch, done = (
            (trainer.current_epoch, batches_done(trainer)) if trainer and trainer.training else (self.epoch, 0)
        )
        self.epoch, size = epoch + 1, global_batch(self.size, self.clouds, ranks)
        order = np.random.default_rng((self.seed, epoch)).permutation(self.clouds)
        for number in range(done, len(self)):
            yield Request(epoch, number, order.take(number * size + np.arange(size), mode="wrap"), rank, ranks)


class OrderedBatches(BatchSampler):
    """Every cloud once. Indices past the end fill the last batch, so that all ranks have as many."""

    def __len__(self) -> int:
        return -(-self.clouds // self.size)

    def __iter__(self) -> Iterator[Request]:  # type: ignore[override]
        rank, ranks = self._rank_and_ranks()
        for number, first in enumerate(range(0, self.clouds, self.size)):
            indices = np.arange(first, min(first + self.size, self.clouds))
            yield Request(0, number, np.append(indices, np.full(-len(indices) % ranks, -1)), rank, ranks)
