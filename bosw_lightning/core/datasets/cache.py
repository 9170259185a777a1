"""Reads a table's files once, in parallel. The cache is a file of all their points in float32, and an index to it."""

import contextlib
import functools
import json
import math
import multiprocessing
import os
import signal
import sys
import threading
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io import read_shape
from bosw_lightning.core.io.content import naming, require_held
from bosw_lightning.core.io.options import NoFeature, NoShape
from bosw_lightning.core.io.read import notice_dropped
from bosw_lightning.core.machine import usable_cores
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.storage import atomic, cache_folder, one_at_a_time, write_json

from .cloudset import Arrays, InMemory, Store
from .families import require_shape
from .prepare import Sampling, in_float32
from .stacks import cache_key, stamp_of

_SERIAL_BYTES = 1 << 24  # less than this is read before workers would have started


class _Read(NamedTuple):
    cloud: np.ndarray
    dropped: int  # points that were not finite


class Fault(NamedTuple):
    message: str
    is_no_shape: bool  # rather than broken


class Read(NamedTuple):
    """``rows`` are the store's, by the names of the files that gave a cloud. All others have a fault."""

    store: Store | None
    rows: dict[str, int]
    faults: dict[str, Fault]


class Cached:
    """``index`` has each cloud's name, the stamp of its file, its count of points, and its offset."""

    def __init__(self, path: Path) -> None:
        self.path, self.index = path, json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
        self.checksum, self.dim, self.columns = (self.index[key] for key in ("checksum", "dim", "columns"))
        self.starts = np.cumsum([0, *(count for _, _, count, _ in self.index["clouds"])])
        self.mean_points = self.starts[-1] / max(1, len(self.starts) - 1)
        require_held(4 * self.columns * int(self.starts[-1]), path.stat().st_size, "bytes")

    def read(self, rows: Sequence[int]) -> Arrays:
        clouds = []
        with naming(self.path), self.path.open("rb", buffering=0) as file:
            for row in rows:
                _, _, count, offset = self.index["clouds"][row]
                file.seek(4 * self.columns * int(self.starts[row]))
                cloud = np.frombuffer(file.read(4 * self.columns * count), np.float32).reshape(count, self.columns)
                clouds.append(cloud + np.array(offset) if offset else cloud)
        return clouds


def _attempt(sampling: Sampling, path: Path) -> _Read | Fault:
    try:
        shape = read_shape(path, sampling)
        with naming(path):
            require_shape(shape)
            cloud = sampling.cloud_of(shape)
            in_float32(cloud, sampling.dim_of(cloud))
        return _Read(cloud, shape.dropped)
    except NoFeature:  # skipping such files would quietly change the dataset
        raise
    except BoswError as error:
        return Fault(str(error), isinstance(error, NoShape))


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _read_all(paths: list[Path], sampling: Sampling) -> Iterator[_Read | Fault]:
    read, workers = functools.partial(_attempt, sampling), min(usable_cores(), 32, len(paths))
    if workers < 2 or sum(path.stat().st_size for path in paths if path.exists()) < _SERIAL_BYTES:
        yield from map(read, paths)
        return
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, _follow_parent)
    try:
        for first in range(0, len(paths), 2048):  # so that finished clouds never pile up
            yield from pool.map(read, paths[first : first + 2048], chunksize=4)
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
    root: Path, stamps: dict[str, str], sampling: Sampling, older: Cached | None, faults: dict[str, Fault]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each readable file's name and cloud: from the ``older`` cache, where the file has not changed since."""
    known = enumerate(older.index["clouds"] if older else ())
    kept = {name: row for row, (name, stamp, *_) in known if stamps.get(name) == stamp}
    results = _read_all([root / name for name in stamps if name not in kept], sampling)
    first, dropped = None, 0
    for name in progress_bar(stamps, f"Reading {root.name}", unit="file"):
        result = _Read(older.read([kept[name]])[0], 0) if older and name in kept else next(results)
        if isinstance(result, Fault):
            faults[name] = result
            continue
        cloud, dropped = result.cloud, dropped + result.dropped
        first = first or (name, sampling.dim_of(cloud))
        if sampling.dim_of(cloud) != first[1]:
            raise BoswError(
                f"{root}: the points of {first[0]} have {first[1]} coordinates, and those of {name} have "
                f"{sampling.dim_of(cloud)}. Move one of them away or, to use the first three of each, "
                "set columns to xyz."
            )
        yield name, cloud
    notice_dropped(root, dropped)


def _fill(cache: Path, root: Path, stamps: dict[str, str], sampling: Sampling) -> None:
    earlier, older = sorted(set(cache.parent.glob("*.bin")) - {cache}, key=os.path.getmtime), None
    with contextlib.suppress(BoswError, IndexError, OSError, ValueError):
        older = Cached(earlier[-1])
    index: dict[str, Any] = {"clouds": [], "faults": {}, "dim": 0, "columns": 0}
    checksum = 0
    with atomic(cache) as partial, partial.open("wb") as file:
        for name, cloud in _clouds(root, stamps, sampling, older, index["faults"]):
            index["dim"], index["columns"] = sampling.dim_of(cloud), cloud.shape[1]
            stored, offset = in_float32(cloud, index["dim"])
            file.write(stored.tobytes())
            index["clouds"].append((name, stamps[name], len(cloud), offset.tolist() if offset.any() else None))
            # Stored runs know their data by this checksum, in which small clouds are repeated.
            repeated = np.resize(stored, (max(len(cloud), sampling.points), cloud.shape[1]))
            checksum = zlib.crc32(repeated.data, checksum)
    write_json(cache.with_suffix(".json"), index | {"checksum": f"{checksum:08x}"}, indent=None)
    for stale in earlier[:-2]:
        stale.unlink(missing_ok=True)
        stale.with_suffix(".json").unlink(missing_ok=True)


def read_files(root: Path, names: list[str], sampling: Sampling, kind: str = "datasets") -> Read:
    """Only files that are new or changed are read. Whole clouds are not cached, and keep their float64."""
    stamps = {name: _stamp(root / name) for name in names}
    if sampling.most == math.inf:
        faults: dict[str, Fault] = {}
        clouds = dict(_clouds(root, stamps, sampling, None, faults))
        store = InMemory(own := list(clouds.values()), "", sampling.dim_of(own[0])) if clouds else None
        return Read(store, {name: row for row, name in enumerate(clouds)}, faults)
    # A changed folder gets a new file, since a running job may still be reading the old one.
    cache = cache_folder(kind) / cache_key(root.resolve(), *sampling.of_files()) / f"{cache_key(stamps)}.bin"
    with one_at_a_time(cache):
        try:
            cached = Cached(cache)
        except (BoswError, OSError, ValueError):
            _fill(cache, root, stamps, sampling)
            cached = Cached(cache)
    rows = {name: row for row, (name, *_) in enumerate(cached.index["clouds"])}
    return Read(cached, rows, {name: Fault(*fault) for name, fault in cached.index["faults"].items()})
