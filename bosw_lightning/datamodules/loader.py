"""Loaders of whole batches. A set that fits is kept on the device; any other is read from disk as it is needed."""

import atexit
import functools
import signal
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._support.errors import BoswError
from ..data.batches import Batch, BatchMaker, Normalised, Raw, Request
from ..data.cloudset import CloudSet
from ..data.preprocessing import Preprocessing
from .sampler import BatchSampler

_HOST_BYTES = 2 << 30  # for all ranks of a node together
_CHUNK_POINTS = 1 << 17


def most_points(clouds: CloudSet) -> int:
    return max(store.most_points for store in {id(entry.store): entry.store for entry in clouds.entries}.values())


def room_on(device: torch.device, local_ranks: int) -> int:
    """The bytes that a set may take: a quarter of what is free on a GPU."""
    return torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _HOST_BYTES // local_ranks


class TrainingBatches(Dataset):
    def __init__(self, maker: BatchMaker, device: torch.device, kept: bool) -> None:
        self.maker, self.device = maker, device
        self.kept = self._everything() if kept else None

    def __len__(self) -> int:
        return len(self.maker.clouds)

    def _everything(self) -> Normalised:
        size = most_points(self.maker.clouds)
        points = torch.zeros(len(self), size, self.maker.how.dim, device=self.device)
        counts, step = np.zeros(len(self), np.int64), max(1, _CHUNK_POINTS // size)
        for first in range(0, len(self), step):
            rows = np.arange(first, min(first + step, len(self)))
            (part,) = self.maker.normalised(self.maker.read(Request(0, 0, rows)), self.device)
            points[first : first + step, : part.points.shape[1]], counts[rows] = part
        return Normalised(points, counts)

    def __getitem__(self, request: Request) -> tuple[Request, Raw | None]:
        return request, None if self.kept else self.maker.read(request)

    def finish(self, request: Request, raw: Raw | None) -> Tensor | Batch:
        rows = request.own(request.indices)
        if self.kept:
            return self.maker.finish([self.kept], rows, request)
        assert raw is not None
        return self.maker.finish(self.maker.normalised(raw, self.device), np.arange(len(rows)), request)


class EvaluationBatches(Dataset):
    """A batch is always the same, so it is made once if the set is kept."""

    def __init__(self, clouds: CloudSet, how: Preprocessing, up_axis: str, device: torch.device, kept: bool) -> None:
        self.clouds, self.how, self.up_axis, self.device = clouds, how, up_axis, device
        self.kept: dict[bytes, Batch] | None = {} if kept else None

    def __len__(self) -> int:
        return len(self.clouds)

    def __getitem__(self, request: Request) -> tuple[Request, Batch]:
        rows = request.own(request.indices)
        if self.kept and rows.tobytes() in self.kept:
            return request, self.kept[rows.tobytes()]
        examples = [self.how.example(self.clouds, max(row, 0), self.up_axis) for row in rows]
        clouds = target = torch.from_numpy(np.stack([example.cloud for example in examples]))
        if examples[0].target is not examples[0].cloud:
            target = torch.from_numpy(np.stack([example.target for example in examples]))
        return request, Batch(clouds, target, torch.tensor(rows), len(self))

    def finish(self, request: Request, batch: Batch) -> Batch:
        with torch.inference_mode(False):
            clouds = batch.clouds.to(self.device)
            target = clouds if batch.target is batch.clouds else batch.target.to(self.device)
        batch = Batch(clouds, target, batch.indices, batch.total)
        if self.kept is not None:
            self.kept[request.own(request.indices).tobytes()] = batch
        return batch


class BatchLoader(DataLoader):
    """Workers only read. The rest is done on the device, by the process that owns it."""

    dataset: TrainingBatches | EvaluationBatches

    def __iter__(self) -> Iterator[Tensor | Batch]:  # type: ignore[override]
        try:  # a generator starts at the first batch, when the trainer knows where it stands
            for request, read in super().__iter__():
                yield self.dataset.finish(request, read)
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


def loader_of(dataset: TrainingBatches | EvaluationBatches, sampler: BatchSampler, workers: int) -> BatchLoader:
    if workers:
        _kill_workers_at_exit()
    return BatchLoader(
        dataset,
        batch_size=None,
        sampler=sampler,
        collate_fn=_unchanged,
        num_workers=workers,
        persistent_workers=workers > 0,
        worker_init_fn=_leave_signals_to_parent,
        generator=torch.Generator(),  # or each pass would draw from the global one
    )
