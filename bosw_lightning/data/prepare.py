"""Samples a folder's files once, in parallel, into one HDF5 file. docs/data.md describes the format."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.errors import BoswError, log
from .._support.machine import usable_cores
from .._support.progress import progress_bar
from .._support.storage import atomic, cache_folder, one_at_a_time
from ..io import read_shape
from ..io.arrays import open_hdf5
from ..io.content import naming
from ..io.read import notice_dropped
from .cloudset import CloudSet
from .listing import Found
from .stacks import PREPARED_MARK, PREPARED_VERSION, cache_key, open_stack, stamp_of

LEAST_SAMPLED = 2048
_SERIAL_BYTES = 1 << 24  # less than this is read before workers would have started
_NAMED_FAULTS = 20


class Item(NamedTuple):
    name: str
    label: str
    split: str
    stamp: str  # of its file
    cloud: np.ndarray


@dataclass(frozen=True)
class Sampling:
    """How a file becomes a cloud of at most ``points`` points. The result depends on its content alone."""

    points: int
    columns: str = "auto"
    key: str | None = None
    key_option: str = "key"
    variant: str | None = None
    views: bool = False  # whether partial views are read too

    def read(self, path: Path) -> tuple[np.ndarray, int]:
        """The cloud, and the count of non-finite points that were dropped."""
        shape = read_shape(path, self.columns, self.key, self.key_option)
        return self.thin(shape.cloud(self.points)), shape.dropped

    def thin(self, cloud: np.ndarray) -> np.ndarray:
        if len(cloud) <= self.points:
            return cloud
        return cloud[np.random.default_rng(0).choice(len(cloud), self.points, replace=False)]


def require_storable(cloud: np.ndarray) -> None:
    """A prepared file holds float32."""
    with np.errstate(over="ignore"):
        extent = np.ptp(cloud, axis=0).max()
    if extent and not 1e-30 < extent < 1e30:
        raise BoswError(f"it measures {extent:.1g} across, which is past the range of float32. Rescale it.")


def _attempt(sampling: Sampling, path: Path) -> tuple[np.ndarray, int] | str:
    try:
        cloud, dropped = sampling.read(path)
        with naming(path):
            require_storable(cloud)
        return cloud, dropped
    except BoswError as error:
        return str(error)


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _read_all(paths: list[Path], sampling: Sampling) -> Iterator[tuple[np.ndarray, int] | str]:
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


def _stamp(file: Found) -> str:
    try:
        return stamp_of(file.path)
    except OSError:  # a dangling link: reading it will say so
        return ""


def _printable(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode()


def write_prepared(
    target: Path, items: Iterable[Item], most: int, points: int, up_axis: str | None, faults: list[str]
) -> None:
    """Write at most ``most`` clouds of at most ``points`` points. ``faults`` may grow while ``items`` is read."""
    import h5py

    rows: list[tuple] = []
    checksum = 0
    with atomic(target) as partial, partial.open("w+b") as stream, h5py.File(stream, "w") as out:
        for *texts, cloud in items:
            if not rows:
                data = out.create_dataset("data", (most, points, cloud.shape[1]), "f4")
            with naming(texts[0]):
                require_storable(cloud)
            far = np.abs(cloud).max() > 100 * np.ptp(cloud, axis=0).max()
            offset = cloud[0].copy() if far else np.zeros(cloud.shape[1])
            data[len(rows)] = stored = np.resize((cloud - offset).astype(np.float32), data.shape[1:])
            checksum = zlib.crc32(stored.data, checksum)
            rows.append((*texts, len(cloud), offset))
        names, labels, splits, stamps, counts, offsets = zip(*rows)
        classes = {label: number for number, label in enumerate(sorted(set(labels)))}
        out["label"], out["count"], out["offset"] = [[classes[label]] for label in labels], counts, np.array(offsets)
        for key, values in zip(
            ("name", "split", "stamp", "classes", "fault"), (names, splits, stamps, classes, faults)
        ):
            out.create_dataset(key, data=np.array(list(map(_printable, values)), object), dtype=h5py.string_dtype())
        out.attrs.update(writer=PREPARED_MARK, format_version=PREPARED_VERSION)
        out.attrs.update(up_axis=up_axis or "", checksum=f"{checksum:08x}")


def _items(
    root: Path, files: list[Found], stamps: list[str], sampling: Sampling, older: list[Path], faults: list[str]
) -> Iterator[Item]:
    """Each readable file's cloud: from the newest of the ``older`` caches, where the file has not changed since."""
    kept = {}
    with contextlib.suppress(BoswError, IndexError):
        old, old_stamps, _ = _read_cache(older[-1])
        kept = {(entry.name, stamp): row for row, (entry, stamp) in enumerate(zip(old.entries, old_stamps))}
    rows = [kept.get((_printable(file.name), stamp)) for file, stamp in zip(files, stamps)]
    results = _read_all([file.path for file, row in zip(files, rows) if row is None], sampling)
    first, dropped = None, 0
    for file, stamp, row in zip(progress_bar(files, f"Reading {root.name}", unit="file"), stamps, rows):
        result = next(results) if row is None else (old[row], 0)
        if isinstance(result, str):
            faults.append(result)
            continue
        cloud, dropped = result[0], dropped + result[1]
        first = first or (file.name, cloud.shape[1])
        if cloud.shape[1] != first[1]:
            raise BoswError(
                f"{root}: the points of {first[0]} have {first[1]} coordinates, and those of {file.name} have "
                f"{cloud.shape[1]}. Move one of them away or, to use the first three of each, set columns to xyz."
            )
        yield Item(file.name, file.label, file.split, stamp, cloud)
    if 2 * len(faults) > len(files):
        raise BoswError(f"{root}: {len(faults):,} of its {len(files):,} files cannot be read. The first is {faults[0]}")
    notice_dropped(root, dropped)


def _read_cache(cache: Path) -> tuple[CloudSet, list[str], list[str]]:
    clouds = open_stack(cache, "", "", None, "", "all")
    with open_hdf5(cache) as file:
        return clouds, list(file["stamp"].asstr()[()]), list(file["fault"].asstr()[()])


def sampled(
    root: Path, files: list[Found], up_axis: str | None, sampling: Sampling, kind: str = "datasets"
) -> CloudSet:
    """A folder's clouds, through the cache. Only files that are new or changed are read."""
    home = cache_folder(kind) / cache_key(root.resolve(), sampling.points, sampling.columns, sampling.key)
    stamps = [_stamp(file) for file in files]
    # A changed folder gets a new file, since a running job may still be reading the old one.
    cache = home / f"{cache_key([file[1:4] for file in files], stamps)}.h5"
    with one_at_a_time(cache):
        try:
            clouds, _, faults = _read_cache(cache)
        except BoswError:
            older, faults = sorted(set(home.glob("*.h5")) - {cache}, key=os.path.getmtime), []
            items = _items(root, files, stamps, sampling, older, faults)
            write_prepared(cache, items, len(stamps), sampling.points, up_axis, faults)
            for stale in older[:-2]:
                stale.unlink(missing_ok=True)
            clouds = _read_cache(cache)[0]
    for fault in faults[:_NAMED_FAULTS]:
        log.warning(f"Skipped {fault}")
    if faults:
        log.warning(f"{root}: skipped {len(faults):,} of {len(stamps):,} files.")
    read = {entry.name for entry in clouds.entries}
    broken = {"broken": [file.name for file in files if _printable(file.name) not in read]} if faults else {}
    return CloudSet(str(root), "folder", clouds.entries, up_axis, len(faults), passed_over=broken)
