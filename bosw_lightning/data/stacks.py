"""Files that hold many clouds in one array.

Rows are read from disk on demand, so all ranks and workers of a node share one copy, in the system's page cache,
and a set may be larger than memory.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import BoswError, require_version
from .._support.storage import atomic, cache_folder, one_at_a_time, write_json
from ..io.arrays import HDF5_SUFFIXES, StoredArray, arrays_in, open_hdf5, pick_array, require_points_in_rows
from ..io.content import naming, require_own_format
from .cloudset import CloudSet, Entry, Padded, Place

PREPARED_VERSION = 1
PREPARED_MARK = "bosw-lightning"
_SAMPLED_BYTES = 4096
_MOST_UNPACKED_BYTES = 4 << 30  # a larger compressed HDF5 array is read in place, though that is slower


@functools.lru_cache(64)
def _handle(path: Path, version: str, process: int) -> Any:
    """One handle for each process: reads go wrong through one that was opened before a fork."""
    return open_hdf5(path)


@dataclass(eq=False)
class Stack:
    """A prepared file also has each cloud's ``counts`` of points, and the ``offsets`` that keep float32 precise."""

    array: StoredArray
    checksum: str
    dim: int
    counts: np.ndarray | None = None
    offsets: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.most_points, self._version = self.array.shape[1], _version_of(self.array.path)

    def read(self, rows: Sequence[int]) -> Padded:
        array = self.array
        try:
            with naming(array.path):
                if array.offset is not None:
                    points = array.rows(rows)
                else:
                    source = _handle(array.path, self._version, os.getpid())[array.key]
                    points = np.stack([source[row] for row in rows])
        finally:  # after the read, so that a change in the middle of it is seen too
            if _version_of(array.path) != self._version:
                raise BoswError(
                    f"{array.path} was changed or deleted while it was in use. Restore it and run the command again; "
                    "new data needs a new run."
                )
        if self.counts is None or self.offsets is None:
            return Padded(points[..., : self.dim], np.full(len(rows), self.most_points))
        offsets = self.offsets[list(rows)]
        return Padded(points + offsets[:, None] if offsets.any() else points, self.counts[list(rows)])


def _version_of(path: Path) -> str:
    with contextlib.suppress(OSError):
        status = path.stat()
        return f"{status.st_size}:{status.st_mtime_ns}"
    return ""


def stamp_of(path: Path) -> str:
    """Changes when the file does. A sample of its bytes stands in for the ctime, which Kubernetes' fsGroup resets."""
    with path.open("rb", buffering=0) as file:
        status, checksum = os.fstat(file.fileno()), 0
        for start in {0, status.st_size // 2 // _SAMPLED_BYTES, max(status.st_size - 1, 0) // _SAMPLED_BYTES}:
            file.seek(start * _SAMPLED_BYTES)
            checksum ^= zlib.crc32(file.read(_SAMPLED_BYTES), start & 0xFFFFFFFF)
    return f"{status.st_size}:{status.st_mtime_ns}:{checksum:08x}"


def cache_key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:24]


def _checked(array: StoredArray) -> tuple[StoredArray, str]:
    """One pass, made once: refuse NaN, take a checksum, and unpack an array whose rows cannot be read in place."""
    home = cache_folder("arrays") / cache_key(array.path.resolve(), array.key)
    note, copy = home.with_suffix(".json"), home.with_suffix(".bin")
    in_place = array.offset is not None or (
        array.path.suffix.lower() in HDF5_SUFFIXES and array.nbytes > _MOST_UNPACKED_BYTES
    )
    ready = array if in_place else dataclasses.replace(array, path=copy, offset=0)
    with one_at_a_time(copy):
        stamp = stamp_of(array.path)
        with contextlib.suppress(OSError, ValueError, KeyError):
            known = json.loads(note.read_text(encoding="utf-8"))
            if known["stamp"] == stamp and (in_place or copy.stat().st_size == array.nbytes):
                return ready, known["checksum"]
        with contextlib.ExitStack() as stack:
            out = None if in_place else stack.enter_context(stack.enter_context(atomic(copy)).open("wb"))
            checksum = done = 0
            for chunk in array.chunks():
                chunk = np.ascontiguousarray(chunk)
                if not (finite := np.isfinite(chunk).all((1, 2))).all():
                    raise BoswError(f"cloud {done + int(finite.argmin())} holds NaN or infinity. Remove or repair it.")
                checksum, done = zlib.crc32(chunk.data, checksum), done + len(chunk)
                if out:
                    out.write(chunk.data)
        write_json(note, {"stamp": stamp, "checksum": f"{checksum:08x}"})
    return ready, f"{checksum:08x}"


def holds_many(path: Path, key: str | None, key_option: str) -> bool:
    with naming(path):
        require_own_format(path)
        return len(pick_array(arrays_in(path), key, key_option).shape) == 3


def _texts(values: np.ndarray) -> list[str]:
    return [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values.ravel().tolist()]


def open_stack(
    path: Path, name: str, split: str, key: str | None, key_option: str, columns: str, views: bool = False
) -> CloudSet:
    """The clouds of one file, named ``name[row]`` unless it is a prepared file, which holds their names."""
    with naming(path):
        require_own_format(path)
        arrays = arrays_in(path)
        if path.suffix.lower() in HDF5_SUFFIXES:
            with open_hdf5(path) as file:
                if file.attrs.get("writer") == PREPARED_MARK:
                    return _open_prepared(arrays["data"], file)
        array = pick_array(arrays, key, key_option)
        if len(array.shape) != 3:
            raise BoswError(f"its array has shape {array.shape}, but its neighbours hold many clouds. Move it away.")
        entries = _entries(array, arrays, name, split, columns, views)
        # MVP keeps eight of its classes in a second array.
        if array.key == "complete_pcds" and key is None and "novel_complete_pcds" in arrays:
            entries += _entries(
                pick_array(arrays, "novel_complete_pcds", key_option), arrays, f"{name}:novel", split, columns, views
            )
    return CloudSet(str(path), "array", entries, "y" if array.key in ("data", "complete_pcds") else None)


def _entries(
    array: StoredArray, arrays: dict[str, StoredArray], name: str, split: str, columns: str, views: bool
) -> list[Entry]:
    """In MVP, each shape has equally many partial views, one after another, and the labels are the views'."""

    def stack_of(stored: StoredArray) -> Stack:
        if columns != "all":
            require_points_in_rows(stored.shape)
        return Stack(*_checked(stored), min(3, stored.shape[2]) if columns == "xyz" else stored.shape[2])

    stack, count, is_mvp = stack_of(array), array.shape[0], array.key.endswith("complete_pcds")
    labels, found = (
        [""] * count,
        arrays.get("label") or arrays.get("novel_labels" if "novel" in array.key else "labels"),
    )
    if found and found.shape[1:] in ((), (1,)) and found.dtype.kind in "iuSU" and not found.fault and found.shape:
        each, rest = divmod(found.shape[0], count)
        if not rest and (each == 1 or (each and is_mvp)):
            labels = _named(_texts(found.read()[::each]), array.path)
    entries = [Entry(f"{name}[{row}]", label, split, stack, row) for row, label in enumerate(labels)]
    if not (views and is_mvp):
        return entries
    key, inputs = (
        array.key.replace("complete", "incomplete"),
        array.path.with_name(re.sub(r"gt_\d+pts", "input", array.path.name)),
    )
    partial = stack_of(pick_array(arrays_in(inputs), key, "key"))
    each, rest = divmod(partial.array.shape[0], count)
    if rest:
        raise BoswError(
            f"its {partial.array.shape[0]:,} partial views do not divide among its {count:,} shapes. Download it again."
        )
    return [entry._replace(views=tuple(Place(partial, each * entry.row + k) for k in range(each))) for entry in entries]


def _named(labels: list[str], path: Path) -> list[str]:
    """Class numbers as names, where a list of them lies beside the file or one folder up."""
    for listing in (path.with_name("shape_names.txt"), path.parent.parent / "shape_names.txt"):
        if listing.is_file():
            names = {str(i): name for i, name in enumerate(listing.read_text("utf-8-sig", "replace").split())}
            return [names.get(label, label) for label in labels]
    return labels


def _open_prepared(array: StoredArray, file: Any) -> CloudSet:
    require_version("it", file.attrs.get("format_version"), PREPARED_VERSION)
    names, splits, classes = (_texts(file[key][()]) for key in ("name", "split", "classes"))
    array = dataclasses.replace(array, shape=(len(names), *array.shape[1:]))  # broken files leave spare rows
    stack = Stack(array, str(file.attrs["checksum"]), array.shape[2], file["count"][()], file["offset"][()])
    labels = [classes[label] for label in file["label"][()].ravel()]
    entries = [Entry(*facts, stack, row) for row, facts in enumerate(zip(names, labels, splits, strict=True))]
    return CloudSet(str(array.path), "prepared", entries, str(file.attrs["up_axis"]) or None)
