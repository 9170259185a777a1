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

from bosw_lightning.core.errors import BoswError, option

from .content import first_bytes, require_held
from .features import ARRAY_NAMES
from .options import NoShape, OpenQuestion, ReadOptions

HDF5_SUFFIXES = (".h5", ".hdf5")
ARRAY_SUFFIXES = (".npy", ".npz", *HDF5_SUFFIXES)
_USUAL_KEYS = (
    "data",
    "points",
    "xyz",
    "clouds",
    "pointcloud",
    "point_cloud",
    "vertices",
    "complete_pcds",
    "pts",
    "coord",
    "pos",
)
_COMPANIONS = (
    *(name for names in ARRAY_NAMES.values() for name in names),
    *("incomplete_pcds", "novel_incomplete_pcds", "novel_complete_pcds"),  # MVP's views, and its other classes
)
_MOST_COLUMNS = 16
_MATRIX_SIDE = 4
_CHUNK_BYTES = 1 << 24
_MOST_RATIO = 200  # of compression
_ANY_RATIO_BYTES = 1 << 25  # a small array may pack as well as it likes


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

    def runs(self, ranges: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        """As ``rows``, for each range from a start to a stop."""
        assert self.offset is not None
        row_bytes = self.nbytes // self.shape[0]
        runs = [np.empty((stop - start, *self.shape[1:]), self.dtype) for start, stop in ranges]
        with self.path.open("rb", buffering=0) as file:
            for (start, _), run in zip(ranges, runs):
                file.seek(self.offset + int(start) * row_bytes)
                require_held(run.nbytes, file.readinto(run.data) or 0, "bytes in a cloud")
        return runs

    def read(self) -> np.ndarray:
        if self.axes:
            return np.stack([axis.read().ravel() for axis in self.axes], 1, dtype=np.float64)
        with self._opened() as source:
            return np.lib.format.read_array(source, allow_pickle=False) if hasattr(source, "seek") else source[()]

    def chunks(self) -> Iterator[np.ndarray]:
        """The rows, a few at a time."""
        count = self.shape[0]
        row_bytes = max(1, self.nbytes // max(1, self.shape[0]))
        step = max(1, _CHUNK_BYTES // row_bytes)
        with self._opened() as source:
            if not hasattr(source, "seek"):
                yield from (source[start : start + step] for start in range(0, count, step))
            elif _npy_header(source)[1]:  # column after column
                yield self.read()
            else:
                for start in range(0, count, step):
                    data = source.read(min(step, count - start) * row_bytes)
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

    try:
        return h5py.File(path, "r", locking=False)  # network file systems often have no locks
    except OSError:
        start = first_bytes(path)
    if start.startswith(b"\x89HDF") and start[8] >= 3 and start[11] & 1:  # the superblock's flag for an open file
        raise BoswError("another program is still writing it. Let that close the file first.")
    return h5py.File(path, "r")  # this process may have it open already, and with locks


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
            except (OSError, KeyError, BoswError):
                return f"its source {source.dset_name} in {source.file_name} is missing or in use"
        return "parts of it have no source" if sum(s.vspace.get_select_npoints() for s in sources) < item.size else ""
    if item.external:
        return "its values lie in other, raw files"
    if item.chunks:
        written = item.id.get_num_chunks()
        whole = math.prod(math.ceil(size / chunk) for size, chunk in zip(item.shape, item.chunks))
        return f"only {written:,} of its {whole:,} chunks were ever written" if written < whole else ""
    return "it was never written" if item.size and not item.id.get_storage_size() else ""


def _implausible(claimed: int, stored: int) -> str:
    is_bomb = claimed > _ANY_RATIO_BYTES and claimed > _MOST_RATIO * stored
    return f"its header claims {claimed:,} bytes, packed into {stored:,}, as no real points can be" if is_bomb else ""


def arrays_in(path: Path) -> dict[str, StoredArray]:
    """Every array of a file, by key.

    Only headers are read. Arrays named x, y and z are also offered as one, ``xyz``.
    """
    arrays = _plain_arrays(path)
    named = {key.lower(): array for key, array in arrays.items() if len(array.shape) == 1 or array.shape[1:] == (1,)}
    for key in [key for key in named if re.search(r"(^|[^a-z]|pos|position|cartesian)x$", key)]:
        axes = tuple(named[name] for axis in "xyz" if (name := key[:-1] + axis) in named)
        are_numbers = all(axis.dtype.kind in "fiu" for axis in axes)
        if len(axes) == 3 and len({axis.shape for axis in axes}) == 1 and are_numbers:
            name = f"{axes[0].key[:-1]}xyz"
            fault = max(axis.fault for axis in axes)
            arrays.setdefault(
                name, StoredArray(path, name, (axes[0].shape[0], 3), np.dtype(np.float64), None, axes, fault)
            )
    return arrays


def _plain_arrays(path: Path) -> dict[str, StoredArray]:
    arrays: dict[str, StoredArray] = {}
    if path.suffix.lower() in HDF5_SUFFIXES:

        def visit(key: str, link: Any) -> None:
            item = file.get(key)
            if item is None:
                fault = f"it is a link to {getattr(link, 'filename', link.path)}, which is missing or in use"
                arrays[key] = StoredArray(path, key, (1, 1, 3), np.dtype("f4"), fault=fault)
            elif hasattr(link, "filename") and hasattr(item, "visititems"):  # a group in another file
                item.visititems(lambda inner, _: visit(f"{key}/{inner}", None))
            elif getattr(item, "shape", None) is not None:
                offset = item.id.get_offset() if item.id.fileno == file.id.fileno else None
                fault = _unwritten(item) or (
                    "" if item.is_virtual else _implausible(item.nbytes, item.id.get_storage_size())
                )
                arrays[key] = StoredArray(path, key, item.shape, item.dtype, offset, fault=fault)

        with open_hdf5(path) as file:
            links: dict[str, Any] = {}
            file.visititems_links(links.__setitem__)  # h5py would garble an error that its visitor raises
            for key, link in links.items():
                visit(key, link)
        return arrays
    with path.open("rb") as stream:
        if path.suffix.lower() == ".npy":
            return {"": _npy(path, "", stream, os.fstat(stream.fileno()).st_size, 0)}
        with zipfile.ZipFile(path) as archive:
            for info in archive.infolist():
                if info.filename.endswith(".npy"):
                    stream.seek(info.header_offset + 26)  # the lengths of the member's name and extra field
                    start = info.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
                    plain = info.compress_type == zipfile.ZIP_STORED
                    key = info.filename.removesuffix(".npy")
                    with archive.open(info) as member:
                        array = _npy(path, key, member, info.file_size, start if plain else None)
                    arrays[key] = replace(array, fault=_implausible(array.nbytes, info.compress_size))
    return arrays


def _has_axes(array: StoredArray) -> bool:
    return len(array.shape) == 1 and {"x", "y", "z"} <= {name.lower() for name in array.dtype.names or ()}


def _holds_vectors(array: StoredArray, axes: int) -> bool:
    return len(array.shape) == axes and array.dtype.kind in "fiu" and array.shape[-1] != 1


def _last_name(array: StoredArray) -> str:
    return array.key.rpartition("/")[2].lower()


def _unnamed_candidates(arrays: dict[str, StoredArray]) -> list[StoredArray]:
    if len(arrays) == 1:
        return list(arrays.values())
    plain = [array for array in arrays.values() if _last_name(array) not in _COMPANIONS] or list(arrays.values())
    stacks = [array for array in plain if _holds_vectors(array, 3)]
    clouds = [array for array in plain if _holds_vectors(array, 2) or _has_axes(array)]
    chosen = stacks or [array for array in clouds if max(array.shape) > _MATRIX_SIDE] or clouds
    return [array for array in chosen if _last_name(array) in _USUAL_KEYS] or chosen


def _could_be_points(array: StoredArray, points: StoredArray) -> bool:
    """Whether an array beside the ``points`` could be a cloud too. A pose, a box or a label for each point cannot."""
    if _last_name(array) in (_last_name(points), *_COMPANIONS) or array.shape == points.shape[:-1]:
        return False
    if not (_holds_vectors(array, 2) or _holds_vectors(array, 3)):
        return _has_axes(array)
    fewer, more = sorted(array.shape[-2:])
    is_narrow = fewer <= _MOST_COLUMNS or array.shape[-1] == points.shape[-1]
    return array.shape == points.shape or (is_narrow and fewer > 1 and more > _MATRIX_SIDE)


def _candidates(arrays: dict[str, StoredArray], options: ReadOptions) -> list[StoredArray]:
    key = options.key
    if key is not None and "" not in arrays:
        exact = arrays.get(key.lstrip("/"))
        named = [exact] if exact else [array for name, array in arrays.items() if name.endswith(f"/{key}")]
        if named or not options.may_lack_key:
            return named
    chosen = _unnamed_candidates(arrays)
    if options.asks and chosen:
        return chosen + [array for array in arrays.values() if _could_be_points(array, chosen[0])]
    return chosen


def grouped_arrays(arrays: dict[str, StoredArray], options: ReadOptions) -> list[StoredArray]:
    """The clouds of a file with a group for each shape, in which the points have one name; else nothing."""
    chosen = _candidates(arrays, options)
    forms = {(array.key.rpartition("/")[2], len(array.shape), array.shape[-1:]) for array in chosen}
    return list(map(_usable, chosen)) if len(chosen) > 1 and len(forms) == 1 and len(chosen[0].shape) == 2 else []


def feature_array(arrays: dict[str, StoredArray], points: StoredArray, feature: str) -> StoredArray | None:
    """The array beside ``points`` that has this feature's name, and three values for each point."""
    group = points.key[: points.key.rfind("/") + 1].lower()
    named = [array for key, array in arrays.items() if key.lower().removeprefix(group) in ARRAY_NAMES[feature]]
    return next((_usable(a) for a in named if a.shape[:-1] == points.shape[:-1] and a.shape[-1] in (3, 4)), None)


def pick_array(arrays: dict[str, StoredArray], options: ReadOptions) -> StoredArray:
    """The array that ``key`` names, else the only one that can be points; in training, else one with a usual name."""
    chosen = _candidates(arrays, options)
    if len(chosen) == 1:
        return _usable(chosen[0])
    listed = ", ".join(f"'{name}' {array.shape}" for name, array in list(arrays.items())[:20]) or "no arrays"
    fix = f"It holds {listed}. Pick one with {option('data.key')}"
    fix += ", as NAME for both sides or as FIRST,SECOND." if options.asks else "."
    if chosen:
        raise OpenQuestion(f"it is not clear which array holds the points. {fix}")
    cause = f"it has no array '{options.key}'" if options.key else "it is not clear which array holds the points"
    raise BoswError(f"{cause}. {fix}")


def _usable(array: StoredArray) -> StoredArray:
    if array.dtype.hasobject:
        raise BoswError("it holds pickled Python objects, which are never opened. Save a plain array of numbers.")
    if not _has_axes(array) and (array.dtype.kind not in "fiu" or len(array.shape) not in (2, 3)):
        raise NoShape(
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


def is_channels_first(shape: tuple[int, ...], options: ReadOptions) -> bool:
    """Whether the points are in the columns. Only the user can tell, so a shape that looks like it gets a question."""
    seems_so = shape[-2] in range(2, 11) and shape[-1] > max(16, 3 * shape[-2])
    if options.read_as == "channels_first":
        return shape[-1] >= shape[-2]
    if seems_so and options.columns != "all":
        raise OpenQuestion(
            f"its shape {shape} seems to have the coordinates before the points. To transpose it, add "
            f"{option('data.read_as')} channels_first; or for points of dimension {shape[-1]}, "
            f"{option('data.columns')} all."
        )
    return False
