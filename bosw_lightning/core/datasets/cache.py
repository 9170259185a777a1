"""Reads a table's files once, in parallel. The cache is a file of all their points in float32, and an index to it."""

import functools
import multiprocessing
import os
import signal
import sys
import threading
import zlib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning import __version__
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io import read_shape
from bosw_lightning.core.io.arrays import StoredArray
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.options import CameraMatrix, NoFeature, NoShape, OpenQuestion
from bosw_lightning.core.io.read import notice_dropped
from bosw_lightning.core.machine import usable_cores
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.storage import (
    atomic,
    cache_folder,
    cache_key,
    one_at_a_time,
    read_note,
    stamp_of,
    write_note,
)

from .forms import require_shape
from .prepare import Sampling, in_float32
from .signatures import signature_of
from .store import CloudFile, Store

_SERIAL_BYTES = 1 << 24  # less than this is read before workers would have started


_MOST_WORKERS = 32
_FILES_AT_ONCE = 2048  # so that finished clouds never pile up
_KEPT_CACHES = 2  # of a folder's earlier states, which running jobs may still be reading


class _Cloud(NamedTuple):
    points: np.ndarray
    signature: list[float]  # of the whole file
    dropped: int = 0


class Fault(NamedTuple):
    """Why a file gave no cloud. It is broken, unless it holds something else."""

    message: str
    is_no_shape: bool
    is_matrix: bool


class Read(NamedTuple):
    """``rows`` are the store's, by the names of the files that gave a cloud. All others have a fault."""

    store: Store
    rows: dict[str, int]
    faults: dict[str, Fault]


class _Cache:
    """A file of points, with its index: each cloud's name, its file's stamp, its size, offset and signature."""

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        clouds = index["clouds"]
        self.stamps = {cloud["name"]: cloud["stamp"] for cloud in clouds}
        self.rows = {cloud["name"]: row for row, cloud in enumerate(clouds)}
        self.faults = {name: Fault(*fault) for name, fault in index["faults"].items()}
        starts = np.cumsum([0, *(cloud["points"] for cloud in clouds)])
        array = StoredArray(path, "", (int(starts[-1]), index["columns"]), np.dtype(np.float32), 0)
        self.signatures = np.array([cloud["signature"] for cloud in clouds], np.float32)
        self.store = Store(
            CloudFile(array, starts=starts),
            index["dim"],
            index["checksum"],
            mean_points=starts[-1] / max(1, len(clouds)),
            offsets=np.array([cloud["offset"] for cloud in clouds]),
            signatures=self.signatures,
        )

    def cloud(self, name: str) -> _Cloud:
        row = self.rows[name]
        return _Cloud(self.store.read([row])[0], self.signatures[row].tolist())


def _open_cache(path: Path) -> _Cache | None:
    """None if it is missing, or if any byte of it has changed."""
    index = read_note(path.with_suffix(".json"), about=path)
    return _Cache(path, index) if index else None


def _attempt(sampling: Sampling, path: Path) -> _Cloud | Fault:
    try:
        shape = read_shape(path, sampling)
        with naming(path):
            require_shape(shape)
            cloud = sampling.cloud_of(shape)
            in_float32(cloud, sampling.dim_of(cloud))
        return _Cloud(cloud, signature_of(shape.points).tolist(), shape.dropped)
    except NoFeature:  # skipping such files would quietly change the dataset
        raise
    except BoswError as error:
        if sampling.asks and isinstance(error, OpenQuestion):
            raise
        return Fault(str(error), isinstance(error, NoShape), isinstance(error, CameraMatrix))


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _read_all(paths: list[Path], sampling: Sampling) -> Iterator[_Cloud | Fault]:
    read = functools.partial(_attempt, sampling)
    workers = min(usable_cores(), _MOST_WORKERS, len(paths))
    if workers < 2 or sum(path.stat().st_size for path in paths if path.exists()) < _SERIAL_BYTES:
        yield from map(read, paths)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, _follow_parent)
    try:
        for first in range(0, len(paths), _FILES_AT_ONCE):
            yield from pool.map(read, paths[first : first + _FILES_AT_ONCE], chunksize=4)
    except BrokenProcessPool:
        raise BoswError("a process that read meshes was killed, probably for lack of memory. Give it more.") from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _stamp(path: Path) -> str:
    try:
        return stamp_of(path)
    except OSError:  # a dangling link: reading it will say so
        return ""


def _clouds(
    root: Path, stamps: dict[str, str], sampling: Sampling, older: _Cache | None, faults: dict[str, Fault]
) -> Iterator[tuple[str, _Cloud]]:
    """Each readable file's name and cloud: from the ``older`` cache, where the file has not changed since."""
    unchanged = {name for name, stamp in stamps.items() if older and older.stamps.get(name) == stamp}
    results = _read_all([root / name for name in stamps if name not in unchanged], sampling)
    name_of_dim: dict[int, str] = {}
    dropped = 0
    for name in progress_bar(stamps, f"Reading {root.name}", unit="file"):
        result = older.cloud(name) if older and name in unchanged else next(results)
        if isinstance(result, Fault):
            faults[name] = result
            continue
        dropped += result.dropped
        name_of_dim.setdefault(sampling.dim_of(result.points), name)
        require_one_dimension(root, name_of_dim)
        yield name, result
    notice_dropped(root, dropped)


def require_one_dimension(source: Path, name_of_dim: dict[int, str]) -> None:
    if len(name_of_dim) > 1:
        (dim, name), (other_dim, other), *_ = name_of_dim.items()
        raise BoswError(
            f"{source}: the points of {name} have {dim} coordinates, and those of {other} have {other_dim}, so their "
            "dimensions differ. Move one of them away or, to use the first three of each, set columns to xyz."
        )


def _fill(path: Path, root: Path, stamps: dict[str, str], sampling: Sampling) -> _Cache:
    earlier = sorted(set(path.parent.glob("*.bin")) - {path}, key=os.path.getmtime)
    older = _open_cache(earlier[-1]) if earlier else None
    index: dict[str, Any] = {"clouds": [], "faults": {}, "dim": 0, "columns": 0}
    checksum = 0
    with atomic(path) as partial, partial.open("wb") as file:
        for name, (cloud, signature, _) in _clouds(root, stamps, sampling, older, index["faults"]):
            index["dim"] = dim = sampling.dim_of(cloud)
            index["columns"] = cloud.shape[1]
            stored, offset = in_float32(cloud, dim)
            file.write(stored.tobytes())
            facts = {"points": len(cloud), "offset": offset[:dim].tolist(), "signature": signature}
            index["clouds"].append({"name": name, "stamp": stamps[name], **facts})
            # Stored runs know their data by this checksum, in which small clouds are repeated.
            repeated = np.resize(stored, (max(len(cloud), sampling.points), cloud.shape[1]))
            checksum = zlib.crc32(repeated.data, checksum)
    index["checksum"] = f"{checksum:08x}"
    write_note(path.with_suffix(".json"), index, about=path)
    for stale in earlier[:-_KEPT_CACHES]:
        stale.unlink(missing_ok=True)
        stale.with_suffix(".json").unlink(missing_ok=True)
    return _Cache(path, index)


def read_files(root: Path, names: list[str], sampling: Sampling, kind: str = "datasets") -> Read:
    """Only files that are new or changed are read. Another release may read them otherwise, so it has its own cache."""
    stamps = {name: _stamp(root / name) for name in names}
    # A changed folder gets a new file, since a running job may still be reading the old one.
    folder = cache_folder(kind) / cache_key(root.resolve(), __version__, *sampling.of_files())
    path = folder / f"{cache_key(stamps)}.bin"
    with one_at_a_time(path):
        cache = _open_cache(path) or _fill(path, root, stamps, sampling)
    return Read(cache.store, cache.rows, cache.faults)
