"""Opens the files that hold many clouds: in one array, in a group for each, or as ``bosw prepare`` writes them."""

import contextlib
import dataclasses
import itertools
import math
import re
import zlib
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
from bosw_lightning.core.io.meaning import is_origin, is_placeholder
from bosw_lightning.core.io.options import FEATURES, ReadOptions
from bosw_lightning.core.io.organised import holds_many
from bosw_lightning.core.io.read import shape_in
from bosw_lightning.core.storage import (
    atomic,
    cache_folder,
    cache_key,
    one_at_a_time,
    read_note,
    stamp_of,
    write_note,
)

from .cloudset import CloudSet, Entry, StoredCloud
from .prepare import PREPARED_MARK, PREPARED_VERSION, Sampling
from .splits import folder_split, split_in
from .store import CloudFile, Feature, Store

_MOST_UNPACKED_BYTES = 4 << 30  # a larger compressed HDF5 array is read in place, though that is slower

_STRAY_BYTE = re.compile(r"\\u(dc[89a-f][\da-f])")  # how a prepared file spells a name's byte that is not UTF-8
_NAME_KEYS = ("names", "name", "ids", "id", "model_ids", "model_id", "filenames", "files", "paths", "keys")


class _Checked(NamedTuple):
    array: StoredArray  # itself, or its unpacked copy
    checksum: str
    is_padded: bool


def _checked(array: StoredArray, allows_nan: bool = False) -> _Checked:
    """One pass, made once: find NaN, take a checksum, and unpack an array whose rows cannot be read in place."""
    home = cache_folder("arrays") / cache_key(array.path.resolve(), array.key)
    is_huge_hdf5 = array.path.suffix.lower() in HDF5_SUFFIXES and array.nbytes > _MOST_UNPACKED_BYTES
    copy = None if array.offset is not None or is_huge_hdf5 else home.with_suffix(".bin")
    with one_at_a_time(home.with_suffix(".bin")):
        stamp = stamp_of(array.path)
        note = read_note(home.with_suffix(".json"), about=copy)
        if not note or note["stamp"] != stamp:
            note = _go_through(array, copy) | {"stamp": stamp}
            write_note(home.with_suffix(".json"), note, about=copy)
    if note["not_finite"] and not allows_nan:
        raise BoswError(f"cloud {note['not_finite'][0]} holds NaN or infinity. Remove or repair it.")
    readable = dataclasses.replace(array, path=copy, offset=0) if copy else array
    return _Checked(readable, note["checksum"], note["is_padded"])


def _go_through(array: StoredArray, copy: Path | None) -> dict[str, Any]:
    checksum = done = 0
    is_padded = False
    not_finite: list[int] = []
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(stack.enter_context(atomic(copy)).open("wb")) if copy else None
        for chunk in array.chunks():
            chunk = np.ascontiguousarray(chunk)
            not_finite += (done + np.flatnonzero(~np.isfinite(chunk).all((1, 2)))).tolist()
            is_padded = is_padded or _has_padding(chunk)
            checksum = zlib.crc32(chunk.data, checksum)
            done += len(chunk)
            if file:
                file.write(chunk.data)
    return {"checksum": f"{checksum:08x}", "is_padded": is_padded, "not_finite": not_finite}


def _has_padding(clouds: np.ndarray) -> bool:
    if clouds.shape[2] > max(16, 3 * clouds.shape[1]):  # the coordinates come before the points
        clouds = clouds.mT
    suspects = np.flatnonzero((clouds[:, :, 0] == 0).sum(1) > 1)
    return clouds.shape[2] >= 3 and any(is_placeholder(clouds[row]).any() for row in suspects)


def _texts(values: np.ndarray) -> list[str]:
    return [v.decode("utf-8", "surrogateescape") if isinstance(v, bytes) else str(v) for v in np.ravel(values).tolist()]


def is_stack(path: Path, sampling: Sampling) -> bool:
    """Whether a file holds many clouds."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return False
    with naming(path):
        require_own_format(path)
        arrays = arrays_in(path)
        if _is_prepared(path) or grouped_arrays(arrays, sampling):
            return True
        return holds_many(pick_array(arrays, sampling), sampling)


def _is_prepared(path: Path) -> bool:
    if path.suffix.lower() not in HDF5_SUFFIXES:
        return False
    with open_hdf5(path) as file:
        return file.attrs.get("writer") == PREPARED_MARK


def open_stack(path: Path, name: str, split: str, sampling: Sampling) -> CloudSet:
    """The clouds of one file, named ``name[row]`` unless it is a prepared file, which holds their names."""
    with naming(path):
        require_own_format(path)
        arrays = arrays_in(path)
        if _is_prepared(path):
            with open_hdf5(path) as file:
                return _open_prepared(arrays, file, sampling)
        if groups := grouped_arrays(arrays, sampling):
            return CloudSet(str(path), "array", _grouped_entries(groups, arrays, name, split, sampling))
        array = pick_array(arrays, sampling)
        if len(array.shape) != 3:
            raise BoswError(f"its array has shape {array.shape}, but its neighbours hold many clouds. Move it away.")
        entries = _entries(array, arrays, name, split, sampling)
        is_mvp = array.key == "complete_pcds" and sampling.key is None
        if is_mvp and "novel_complete_pcds" in arrays:  # its other classes
            novel = pick_array(arrays, ReadOptions(key="novel_complete_pcds"))
            entries += _entries(novel, arrays, f"{name}:novel", split, sampling)
    return CloudSet(str(path), "array", entries, "y" if array.key in ("data", "complete_pcds") else None)


def _features(
    points: CloudFile, array: StoredArray, arrays: dict[str, StoredArray], sampling: Sampling
) -> list[Feature]:
    """Each is an array of its name beside the points, or else columns of their own that could be that feature."""
    sampled = range(0, array.shape[0], math.ceil(array.shape[0] / 8))
    features = []
    for name in sampling.features:
        beside = feature_array(arrays, array, name)
        file = CloudFile(_checked(beside).array) if beside else None
        values = np.concatenate((file or points).read(sampled))
        columns = [0, 1, 2] if file else fitting_columns(values).get(name)
        if not columns:
            raise missing(name)
        features.append(Feature(file, columns, white_of(values[:, columns]) if name == "colors" else 1))
    return features


def _store_of(array: StoredArray, arrays: dict[str, StoredArray], sampling: Sampling) -> Store:
    is_transposed = is_channels_first(array.shape, sampling)
    points, columns = array.shape[:0:-1] if is_transposed else array.shape[1:]
    checked = _checked(array, allows_nan=sampling.asks)
    file = CloudFile(checked.array, is_transposed)
    store = Store(file, sampling.coordinates(columns), checked.checksum, points, key=array.key)
    store.features = _features(file, array, arrays, sampling)
    if not sampling.asks and sampling.zeros == "absent":  # a reading that asks looks at each cloud by itself
        store.padding = is_origin
    elif not sampling.asks and sampling.zeros is None and checked.is_padded and sampling.columns != "all":
        store.padding = is_placeholder
    return store


def texts_beside(array: StoredArray, arrays: dict[str, StoredArray], *keys: str) -> list[str]:
    """The values of the first of these arrays that has a word or a number in each row; else nothing."""
    stored = next((arrays[key] for key in keys if key in arrays), None)
    if stored and stored.shape and stored.shape[1:] in ((), (1,)) and not stored.fault:
        is_text = stored.dtype.kind in "iuSU" or (stored.dtype.hasobject and array.path.suffix.lower() in HDF5_SUFFIXES)
        return _texts(stored.read()) if is_text else []
    return []


def _entries(
    array: StoredArray, arrays: dict[str, StoredArray], name: str, split: str, sampling: Sampling
) -> list[Entry]:
    """In MVP, each shape has equally many partial views, one after another, and the labels are the views'."""
    store = _store_of(array, arrays, sampling)
    count = array.shape[0]
    is_mvp = array.key.endswith("complete_pcds")
    labels = texts_beside(array, arrays, "label", "novel_labels" if "novel" in array.key else "labels")
    if labels and is_mvp and len(labels) % count == 0:
        labels = labels[:: len(labels) // count]
    labels = _named(labels, array.path) if len(labels) == count else [""] * count
    aliases = texts_beside(array, arrays, *_NAME_KEYS)
    aliases = aliases if len(aliases) == count else [""] * count
    entries = [Entry(f"{name}[{row}]", labels[row], split, store, row, alias=aliases[row]) for row in range(count)]
    return _with_mvp_views(entries, array, sampling) if sampling.views and is_mvp else entries


def _with_mvp_views(entries: list[Entry], array: StoredArray, sampling: Sampling) -> list[Entry]:
    inputs = arrays_in(array.path.with_name(re.sub(r"gt_\d+pts", "input", array.path.name)))
    partial = pick_array(inputs, ReadOptions(key=array.key.replace("complete", "incomplete")))
    views = _store_of(partial, inputs, sampling)
    each, rest = divmod(partial.shape[0], len(entries))
    if rest:
        raise BoswError(
            f"its {partial.shape[0]:,} partial views do not divide among {len(entries):,} shapes. Download it again."
        )
    return [
        entry._replace(views=tuple(StoredCloud(views, each * entry.row + view) for view in range(each)))
        for entry in entries
    ]


def _cloud_of_group(array: StoredArray, arrays: dict[str, StoredArray], sampling: Sampling) -> np.ndarray:
    """For a reading that asks, it keeps its zeros and its NaN, as a cloud of one large array does."""
    if not sampling.asks:
        return sampling.cloud_of(shape_in(array, arrays, sampling))
    shape = shape_in(array, arrays, dataclasses.replace(sampling, zeros="points"))
    cloud = sampling.cloud_of(shape)
    return np.vstack([cloud, np.full((shape.not_finite, cloud.shape[1]), np.nan)])


def _grouped_entries(
    groups: list[StoredArray], arrays: dict[str, StoredArray], name: str, split: str, sampling: Sampling
) -> list[Entry]:
    """A group for each shape. They are held in memory. A group's class is its attribute ``label``, or its parent."""
    require_size(sum(array.nbytes for array in groups), MOST_BYTES)
    holders = [array.key.rpartition("/")[0] for array in groups]
    beside: dict[str, dict[str, StoredArray]] = {parent: {} for parent in holders}
    for key, array in arrays.items():
        beside.get(key.rpartition("/")[0], {})[key] = array
    clouds = [_cloud_of_group(array, beside[parent], sampling) for array, parent in zip(groups, holders)]
    store = Store.of(clouds, sampling.dim_of(clouds[0]))
    store.key = groups[0].key.rpartition("/")[2]
    entries = []
    path = groups[0].path
    with open_hdf5(path) if path.suffix.lower() in HDF5_SUFFIXES else contextlib.nullcontext() as file:
        for row, parent in enumerate(holders):
            parents = parent.split("/")[:-1]
            label = next((part for part in reversed(parents) if not folder_split(part)), "")
            label = _texts(file[parent or "/"].attrs.get("label", label))[0] if file else label
            entries.append(Entry(f"{name}[{parent}]", label, split_in(parents) or split, store, row, alias=parent))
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
    array = arrays["data"]
    checksum = str(file.attrs["checksum"])
    _require_undamaged(array, [arrays[name] for name in FEATURES if name in arrays], checksum)

    points = CloudFile(array)
    store = Store(points, array.shape[2], checksum, array.shape[1], file["count"][()], file["offset"][()])
    store.features = _features(points, array, arrays, sampling)
    if "signature" in file:
        sizes = file["size"][()] if "size" in file else np.full(len(names), np.nan, np.float32)
        store.signatures = np.column_stack([file["signature"][()], sizes])
    names = [_STRAY_BYTE.sub(lambda code: chr(int(code[1], 16)), name) for name in names]
    labels = [classes[label] for label in file["label"][()].ravel()]
    entries = [Entry(*facts, store, row) for row, facts in enumerate(zip(names, labels, splits, strict=True))]
    return CloudSet(str(array.path), "prepared", entries, str(file.attrs["up_axis"]) or None)


def _require_undamaged(points: StoredArray, features: list[StoredArray], checksum: str) -> None:
    """The checksum is of each cloud's rows, with its features in the order in which they were asked for."""
    note = cache_folder("arrays") / f"{cache_key(points.path.resolve(), checksum)}.json"
    stamp = stamp_of(points.path)
    if read_note(note) == {"stamp": stamp}:
        return
    for order in itertools.permutations(features):
        files = [CloudFile(array) for array in (points, *order)]
        readable = 0
        for row in range(points.shape[0]):
            readable = zlib.crc32(np.hstack([file.read([row])[0] for file in files]).data, readable)
        if f"{readable:08x}" == checksum:
            with contextlib.suppress(BoswError):  # a prepared file needs no cache
                write_note(note, {"stamp": stamp})
            return
    raise BoswError("its points do not match its checksum, so it is damaged. Copy or prepare it again.")
