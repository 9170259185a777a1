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
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, require_version
from bosw_lightning.core.io.arrays import (
    ARRAY_SUFFIXES,
    HDF5_SUFFIXES,
    StoredArray,
    arrays_in,
    feature_array,
    grouped_arrays,
    is_channels_first,
    open_hdf5,
    pick_array,
)
from bosw_lightning.core.io.content import MOST_BYTES, decode, naming, require_own_format, require_size
from bosw_lightning.core.io.features import fitting_columns, missing, white_of
from bosw_lightning.core.io.organised import holds_many
from bosw_lightning.core.io.read import shape_in
from bosw_lightning.core.storage import atomic, cache_folder, one_at_a_time, write_json

from .cloudset import Arrays, CloudSet, Entry, InMemory, StoredCloud
from .prepare import PREPARED_MARK, PREPARED_VERSION, Sampling
from .splits import folder_split, split_in

_SAMPLED_BYTES = 4096
_MOST_UNPACKED_BYTES = 4 << 30  # a larger compressed HDF5 array is read in place, though that is slower


@functools.lru_cache(64)
def _handle(path: Path, version: str, process: int) -> Any:
    """One handle for each process: reads go wrong through one that was opened before a fork."""
    return open_hdf5(path)


class Feature(NamedTuple):
    """Three columns of another stack, or of the points' own, and what they are divided by."""

    stack: "Stack | None"
    columns: list[int]
    unit: int


@dataclass(eq=False)
class Stack:
    """A prepared file also has each cloud's ``counts`` of points, and the ``offsets`` that keep float32 precise."""

    array: StoredArray
    checksum: str
    dim: int
    is_channels_first: bool = False
    counts: np.ndarray | None = None
    offsets: np.ndarray | None = None
    features: list[Feature] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.mean_points: float = self.array.shape[2 if self.is_channels_first else 1]
        self._version = _version_of(self.array.path)

    def values(self, rows: Sequence[int]) -> np.ndarray:
        array = self.array
        try:
            with naming(array.path):
                if array.offset is not None:
                    values = array.rows(rows)
                else:
                    source = _handle(array.path, self._version, os.getpid())[array.key]
                    values = np.stack([source[row] for row in rows])
        finally:  # after the read, so that a change in the middle of it is seen too
            if _version_of(array.path) != self._version:
                raise BoswError(
                    f"{array.path} was changed or deleted while it was in use. Restore it and run the command again; "
                    "new data needs a new run."
                )
        return values.mT if self.is_channels_first else values

    def read(self, rows: Sequence[int]) -> Arrays:
        values = self.values(rows)
        clouds = values[..., : self.dim]
        if self.offsets is not None and self.offsets[list(rows)].any():
            clouds = clouds + self.offsets[list(rows), None]
        for stack, columns, unit in self.features:
            clouds = np.concatenate([clouds, (stack.values(rows) if stack else values)[..., columns] / unit], 2)
        return clouds if self.counts is None else [cloud[:n] for cloud, n in zip(clouds, self.counts[list(rows)])]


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


def _texts(values: np.ndarray) -> list[str]:
    return [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in np.ravel(values).tolist()]


def is_stack(path: Path, sampling: Sampling) -> bool:
    """Whether a file holds many clouds."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return False
    with naming(path):
        require_own_format(path)
        arrays = arrays_in(path)
        return bool(grouped_arrays(arrays, sampling.key)) or holds_many(pick_array(arrays, sampling.key), sampling)


def open_stack(path: Path, name: str, split: str, sampling: Sampling) -> CloudSet:
    """The clouds of one file, named ``name[row]`` unless it is a prepared file, which holds their names."""
    with naming(path):
        require_own_format(path)
        arrays = arrays_in(path)
        if path.suffix.lower() in HDF5_SUFFIXES:
            with open_hdf5(path) as file:
                if file.attrs.get("writer") == PREPARED_MARK:
                    return _open_prepared(arrays, file, sampling)
        if groups := grouped_arrays(arrays, sampling.key):
            return CloudSet(str(path), "array", _grouped_entries(groups, arrays, name, split, sampling))
        array = pick_array(arrays, sampling.key)
        if len(array.shape) != 3:
            raise BoswError(f"its array has shape {array.shape}, but its neighbours hold many clouds. Move it away.")
        entries = _entries(array, arrays, name, split, sampling)
        is_mvp = array.key == "complete_pcds" and sampling.key is None
        if is_mvp and "novel_complete_pcds" in arrays:  # its other classes
            entries += _entries(pick_array(arrays, "novel_complete_pcds"), arrays, f"{name}:novel", split, sampling)
    return CloudSet(str(path), "array", entries, "y" if array.key in ("data", "complete_pcds") else None)


def _with_features(stack: Stack, array: StoredArray, arrays: dict[str, StoredArray], sampling: Sampling) -> Stack:
    sampled = range(0, array.shape[0], -(-array.shape[0] // 8))
    for name in sampling.features:
        beside = feature_array(arrays, array, name)
        source = Stack(*_checked(beside), 3) if beside else None
        values = np.concatenate((source or stack).values(sampled))
        if not (columns := [0, 1, 2] if source else fitting_columns(values).get(name)):
            raise missing(name)
        stack.features.append(Feature(source, columns, white_of(values[:, columns]) if name == "colors" else 1))
    return stack


def _stack_of(array: StoredArray, arrays: dict[str, StoredArray], sampling: Sampling) -> Stack:
    is_transposed = is_channels_first(array.shape, sampling)
    dim = sampling.coordinates(array.shape[1 if is_transposed else 2])
    return _with_features(Stack(*_checked(array), dim, is_transposed), array, arrays, sampling)


def _entries(
    array: StoredArray, arrays: dict[str, StoredArray], name: str, split: str, sampling: Sampling
) -> list[Entry]:
    """In MVP, each shape has equally many partial views, one after another, and the labels are the views'."""
    stack, count, is_mvp = _stack_of(array, arrays, sampling), array.shape[0], array.key.endswith("complete_pcds")
    labels = [""] * count
    found = arrays.get("label") or arrays.get("novel_labels" if "novel" in array.key else "labels")
    if found and found.shape[1:] in ((), (1,)) and found.dtype.kind in "iuSU" and not found.fault and found.shape:
        each, rest = divmod(found.shape[0], count)
        if not rest and (each == 1 or (each and is_mvp)):
            labels = _named(_texts(found.read()[::each]), array.path)
    entries = [Entry(f"{name}[{row}]", label, split, stack, row) for row, label in enumerate(labels)]
    if not (sampling.views and is_mvp):
        return entries
    inputs = arrays_in(array.path.with_name(re.sub(r"gt_\d+pts", "input", array.path.name)))
    partial = _stack_of(pick_array(inputs, array.key.replace("complete", "incomplete")), inputs, sampling)
    each, rest = divmod(partial.array.shape[0], count)
    if rest:
        raise BoswError(
            f"its {partial.array.shape[0]:,} partial views do not divide among its {count:,} shapes. Download it again."
        )
    return [
        entry._replace(views=tuple(StoredCloud(partial, each * entry.row + k) for k in range(each)))
        for entry in entries
    ]


def _grouped_entries(
    groups: list[StoredArray], arrays: dict[str, StoredArray], name: str, split: str, sampling: Sampling
) -> list[Entry]:
    """A group for each shape. They are held in memory. A group's class is its attribute ``label``, or its parent."""
    require_size(sum(array.nbytes for array in groups), MOST_BYTES)
    places = [array.key.rpartition("/")[0] for array in groups]
    beside: dict[str, dict[str, StoredArray]] = {place: {} for place in places}
    for key, array in arrays.items():
        beside.get(key.rpartition("/")[0], {})[key] = array
    clouds = [sampling.cloud_of(shape_in(a, beside[place], sampling).finite()) for a, place in zip(groups, places)]
    checksum = functools.reduce(lambda value, cloud: zlib.crc32(cloud.tobytes(), value), clouds, 0)
    store, entries = InMemory(clouds, f"{checksum:08x}", sampling.dim_of(clouds[0])), []
    path = groups[0].path
    with open_hdf5(path) if path.suffix.lower() in HDF5_SUFFIXES else contextlib.nullcontext() as file:
        for row, place in enumerate(places):
            parents = place.split("/")[:-1]
            label = next((part for part in reversed(parents) if not folder_split(part)), "")
            label = _texts(file[place or "/"].attrs.get("label", label))[0] if file else label
            entries.append(Entry(f"{name}[{place}]", label, split_in(parents) or split, store, row))
    return entries


def _named(labels: list[str], path: Path) -> list[str]:
    """Class numbers as names, where a list of them lies beside the file or one folder up."""
    for listing in (path.with_name("shape_names.txt"), path.parent.parent / "shape_names.txt"):
        if listing.is_file():
            names = {str(i): name for i, name in enumerate(decode(listing.read_bytes()).split())}
            return [names.get(label, label) for label in labels]
    return labels


def _open_prepared(arrays: dict[str, StoredArray], file: Any, sampling: Sampling) -> CloudSet:
    require_version("it", file.attrs.get("format_version"), PREPARED_VERSION)
    names, splits, classes = (_texts(file[key][()]) for key in ("name", "split", "classes"))
    array, checksum = arrays["data"], str(file.attrs["checksum"])
    stack = Stack(array, checksum, array.shape[2], counts=file["count"][()], offsets=file["offset"][()])
    _with_features(stack, array, arrays, sampling)
    labels = [classes[label] for label in file["label"][()].ravel()]
    entries = [Entry(*facts, stack, row) for row, facts in enumerate(zip(names, labels, splits, strict=True))]
    return CloudSet(str(array.path), "prepared", entries, str(file.attrs["up_axis"]) or None)
