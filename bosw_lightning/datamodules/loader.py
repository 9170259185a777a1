"""The loader, whose workers leave signals to their rank."""

import atexit
import functools
import signal
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from bosw_lightning.core.errors import BoswError

from .batches import ScoringBatches, TrainingBatches
from .sampler import OwnSampler


class BatchLoader(DataLoader):
    dataset: TrainingBatches | ScoringBatches

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        try:  # a generator starts at the first batch, when the trainer knows where it stands
            yield from self.dataset.finish(super().__iter__())
        except BoswError as error:  # from a worker, the message comes at the end of a traceback
            raise BoswError(str(error).strip().rpartition("BoswError: ")[2]) from None


def _unchanged(item: object) -> object:
    return item


def _leave_signals_to_parent(_: int) -> None:
    """A signal to the whole job must not end a worker while its rank finishes the step."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGUSR1})
        signal.signal(signal.SIGTERM, signal.SIG_IGN)


@functools.cache
def _kill_workers_at_exit() -> None:
    """At exit, Python sends SIGTERM to the workers that are left and waits for them. Ours would ignore it."""
    import multiprocessing.util  # it registers that wait, which must come after this

    def kill() -> None:
        if hasattr(signal, "SIGCHLD"):
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # torch would report each as a crash
        for child in multiprocessing.active_children():
            if child.daemon:
                child.kill()

    atexit.register(kill)


def loader_of(
    dataset: TrainingBatches | ScoringBatches, sampler: OwnSampler, size: int | None, workers: int
) -> BatchLoader:
    if workers:
        _kill_workers_at_exit()
    return BatchLoader(
        dataset,
        batch_size=size,
        sampler=sampler,
        collate_fn=_unchanged,
        num_workers=workers,
        persistent_workers=workers > 0,
        worker_init_fn=_leave_signals_to_parent,
        generator=torch.Generator(),  # or each pass would draw from the global one
    )
