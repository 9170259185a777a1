"""Finds the array in an NPY, NPZ or HDF5 file, and reads it whole or a row at a time. Nothing is ever unpickled."""

import contextlib
import math
import os
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._support.errors import BoswError, option
from .content import require_held

HDF5_SUFFIXES = (".h5", ".hdf5")
ARRAY_SUFFIXES = (".npy", ".npz", *HDF5_SUFFIXES)
_USUAL_KEYS = ("data", "points", "xyz", "clouds", "pointcloud", "point_cloud", "vertices", "complete_pcds")
_CHUNK_BYTES = 1 << 24
_MOST_RATIO, _ANY_RATIO_BYTES = 200, 1 << 25  # of compression; a small array may pack as well as it likes


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. ``offset`` is where it starts, if it lies there plainly, row after row."""

    path: Path
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None = None
    axes: tuple["StoredArray", ...] = ()  # where x, y and z are an array each
    fault: str = ""  # why its values cannot be trusted

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def rows(self, indices: Sequence[int]) -> np.ndarray:
        """Entries of the first axis. It needs an ``offset``, and keeps no handle, so it is safe after a fork."""
        assert self.offset is not None
        rows = np.empty((len(indices), *self.shape[1:]), self.dtype)
        with self.path.open("rb", buffering=0) as file:
            for index, row in zip(indices, rows.reshape(len(rows), -1).view(np.uint8)):
                file.seek(self.offset + int(index) * len(row))
                require_held(len(row), file.readinto(row.data) or 0, "bytes in a cloud")
        return rows

    def read(self) -> np.ndarray:
        if self.axes:
            return np.stack([axis.read().ravel() for axis in self.axes], 1, dtype=np.float64)
        with self._opened() as source:
            return np.lib.format.read_array(source, allow_pickle=False) if hasattr(source, "seek") else source[()]

    def chunks(self) -> Iterator[np.ndarray]:
        """The rows, a few at a time."""
        count, row_bytes = self.shape[0], max(1, self.nbytes // max(1, self.shape[0]))
        step = max(1, _CHUNK_BYTES // row_bytes)
        with self._opened() as source:
            if not hasattr(source, "seek"):
                yield from (source[at : at + step] for at in range(0, count, step))
            elif _npy_header(source)[1]:  # column after column
                yield self.read()
            else:
                for at in range(0, count, step):
                    data = source.read(min(step, count - at) * row_bytes)
                    yield np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        if self.path.suffix.lower() in HDF5_SUFFIXES:
            with open_hdf5(self.path) as file:
                yield file[self.key]
        elif self.path.suffix.lower() == ".npz":
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{self.key}.npy") as member:
                yield member
        else:
            with self.path.open("rb") as stream:
                yield stream


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)  # network file systems often have no locks


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _npy(path: Path, key: str, stream: IO[bytes], size: int, start: int | None) -> StoredArray:
    shape, by_column, dtype = _npy_header(stream)
    array = StoredArray(path, key, shape, dtype, None if by_column or start is None else start + stream.tell())
    if not dtype.hasobject:
        require_held(array.nbytes, size - stream.tell(), "bytes of data")
    return array


def _unwritten(item: Any, depth: int = 0) -> str:
    """HDF5 gives zeros for whatever was never written, or lies in a file that is gone. This says so, or is empty."""
    folder = Path(item.file.filename).parent
    if item.is_virtual:
        sources = item.virtual_sources()
        for source in sources:
            file = Path(item.file.filename) if source.file_name == "." else folder / source.file_name
            try:
                with open_hdf5(file) as other:
                    if fault := "it refers to itself" if depth > 8 else _unwritten(other[source.dset_name], depth + 1):
                        return fault
            except (OSError, KeyError):
                return f"its source {source.dset_name} in {source.file_name} is missing"
        return "parts of it have no source" if sum(s.vspace.get_select_npoints() for s in sources) < item.size else ""
    if item.external:
        return "its values lie in other, raw files"
    if item.chunks:
        written, whole = (
            item.id.get_num_chunks(),
            math.prod(-(-size // chunk) for size, chunk in zip(item.shape, item.chunks)),
        )
        return f"only {written:,} of its {whole:,} chunks were ever written" if written < whole else ""
    return "it was never written" if item.size and not item.id.get_storage_size() else ""


def _implausible(claimed: int, stored: int) -> str:
    is_bomb = claimed > _ANY_RATIO_BYTES and claimed > _MOST_RATIO * stored
    return f"its header claims {claimed:,} bytes, packed into {stored:,}, as no real points can be" if is_bomb else ""


def arrays_in(path: Path) -> dict[str, StoredArray]:
    """Every array of a file, by key.

    Only headers are read. Arrays named x, y and z are also offered as one, ``xyz``.
    """
    found = _plain_arrays(path)
    named = {key.lower(): array for key, array in found.items() if len(array.shape) == 1 or array.shape[1:] == (1,)}
    for key in [key for key in named if re.search(r"(^|[^a-z]|pos|position|cartesian)x$", key)]:
        axes = tuple(named[name] for axis in "xyz" if (name := key[:-1] + axis) in named)
        if (
            len(axes) == 3
            and len({axis.shape for axis in axes}) == 1
            and all(axis.dtype.kind in "fiu" for axis in axes)
        ):
            name, fault = f"{axes[0].key[:-1]}xyz", max(axis.fault for axis in axes)
            found.setdefault(
                name, StoredArray(path, name, (axes[0].shape[0], 3), np.dtype(np.float64), None, axes, fault)
            )
    return found


def _plain_arrays(path: Path) -> dict[str, StoredArray]:
    found: dict[str, StoredArray] = {}
    if path.suffix.lower() in HDF5_SUFFIXES:

        def visit(key: str, item: Any) -> None:
            if getattr(item, "shape", None) is not None:
                fault = _unwritten(item) or (
                    "" if item.is_virtual else _implausible(item.nbytes, item.id.get_storage_size())
                )
                found[key] = StoredArray(path, key, item.shape, item.dtype, item.id.get_offset(), fault=fault)

        with open_hdf5(path) as file:
            file.visititems(visit)
        return found
    with path.open("rb") as stream:
        if path.suffix.lower() == ".npy":
            return {"": _npy(path, "", stream, os.fstat(stream.fileno()).st_size, 0)}
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                if info.filename.endswith(".npy"):
                    stream.seek(info.header_offset + 26)  # the lengths of the member's name and extra field
                    start = info.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
                    plain, key = info.compress_type == zipfile.ZIP_STORED, info.filename.removesuffix(".npy")
                    with archive.open(info) as member:
                        array = _npy(path, key, member, info.file_size, start if plain else None)
                    found[key] = replace(array, fault=_implausible(array.nbytes, info.compress_size))
    return found


def _has_axes(array: StoredArray) -> bool:
    return len(array.shape) == 1 and {"x", "y", "z"} <= {name.lower() for name in array.dtype.names or ()}


def pick_array(arrays: dict[str, StoredArray], key: str | None, key_option: str) -> StoredArray:
    """The array of points: the one that ``key`` names, else the only one that can be, else one with a usual name."""
    listed = ", ".join(f"'{name}' {array.shape}" for name, array in list(arrays.items())[:20]) or "no arrays"
    if "" in arrays or (key is None and len(arrays) == 1):
        chosen = list(arrays.values())
    elif key is not None:
        chosen = [array for name, array in arrays.items() if name == key.lstrip("/")]
    else:
        numeric = [array for array in arrays.values() if array.dtype.kind in "fiu" and array.shape[-1:] != (1,)]
        chosen = [array for array in numeric if len(array.shape) == 3]
        chosen = chosen or [
            array for array in arrays.values() if _has_axes(array) or array in numeric and len(array.shape) == 2
        ]
        chosen = [array for array in chosen if array.key.lower().rpartition("/")[2] in _USUAL_KEYS] or chosen
    if len(chosen) != 1:
        cause = "it is not clear which array holds the points" if key is None else f"it has no array '{key}'"
        raise BoswError(f"{cause}. It holds {listed}. Pick one with {option(key_option)}.")
    array = chosen[0]
    if array.dtype.hasobject:
        raise BoswError("it holds pickled Python objects, which are never opened. Save a plain array of numbers.")
    if not _has_axes(array) and (array.dtype.kind not in "fiu" or len(array.shape) not in (2, 3)):
        raise BoswError(
            f"its array has shape {array.shape} and type {array.dtype}. "
            "Save numbers of shape (points, 3), or (clouds, points, 3) for a dataset."
        )
    if array.fault:
        raise BoswError(
            f"its array '{array.key}' cannot be used: {array.fault}. The file is incomplete: "
            "write or download it again."
        )
    if 0 in array.shape:
        raise BoswError(f"its array is empty, of shape {array.shape}. Save at least one point.")
    return array


def require_points_in_rows(shape: tuple[int, ...]) -> None:
    if shape[-2] in (2, 3) and shape[-1] > 16:
        raise BoswError(
            f"its shape {shape} seems to have the coordinates before the points. Transpose it, "
            f"or set columns to all for points of dimension {shape[-1]}."
        )
