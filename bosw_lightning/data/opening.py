"""Opens whatever a user points at as a dataset: a folder in any layout, a file of many clouds, or one cloud."""

import contextlib
import re
from pathlib import Path

from .._support.errors import BoswError
from ..io.arrays import ARRAY_SUFFIXES
from ..io.read import notice_dropped
from .cloudset import CloudSet, Entry, InMemory
from .layouts import Found, Listing, list_folder, read_list, split_in
from .prepare import Sampling, sampled
from .stacks import cache_key, holds_many, open_stack


def is_dataset(path: Path, key: str | None, key_option: str = "key") -> bool:
    return path.is_dir() or (path.suffix.lower() in ARRAY_SUFFIXES and holds_many(path, key, key_option))


def open_dataset(path: Path, sampling: Sampling) -> CloudSet:
    if not path.exists():
        raise BoswError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        listing = list_folder(path)
        shards = _shards(listing, sampling)
        return _open_shards(path, listing, shards, sampling) if shards else sampled(path, listing, sampling)
    if is_dataset(path, sampling.key, sampling.key_option):
        return open_stack(path, path.name, "", sampling.key, sampling.key_option, sampling.columns)
    cloud, dropped = sampling.read(path)
    notice_dropped(path, dropped)
    store = InMemory([cloud], cache_key(cloud.tobytes()), cloud.shape[1])
    return CloudSet(str(path), "file", [Entry(path.name, "", "", store, 0)])


def _shards(listing: Listing, sampling: Sampling) -> list[Found]:
    """The files, if they hold many clouds each."""
    arrays = [file for file in listing.files if file.path.suffix.lower() in ARRAY_SUFFIXES]
    if 2 * len(arrays) >= len(listing.files):
        for file in arrays[:10]:
            with contextlib.suppress(BoswError):
                return arrays if holds_many(file.path, sampling.key, sampling.key_option) else []
    return []


def _open_shards(root: Path, listing: Listing, shards: list[Found], sampling: Sampling) -> CloudSet:
    """A broken or missing shard is a large part of the set, so it is an error and is not skipped."""
    present = {shard.path.name for shard in shards}
    listed: dict[str, str] = {}
    for split in ("train", "val", "test"):
        if path := listing.notes.get(f"{split}_files.txt"):
            listed |= dict.fromkeys(read_list(path), split)
            if missing := sorted(set(listed) - present):
                raise BoswError(
                    f"{path} lists {missing[0]}, which is not there. Finish the download, or edit the list."
                )
    parts: dict[tuple[str, str], CloudSet] = {}
    for shard in sorted(shards, key=lambda shard: (shard.path.name, len(shard.name))):
        split = listed.get(shard.path.name) or split_in(re.findall("[a-z]+", shard.path.stem.lower())) or shard.split
        part = open_stack(shard.path, shard.name, split, sampling.key, sampling.key_option, sampling.columns)
        parts.setdefault((shard.path.name, part.entries[0].store.checksum), part)  # some copies hold each shard twice
    first, *others = parts.values()
    for other in others:
        if other.dim != first.dim:
            raise BoswError(
                f"{first.source} has dimension {first.dim} and {other.source} has {other.dim}. Move one away."
            )
    layout = first.layout
    if all(re.fullmatch(r"ply_data_\w+\.h5", name) for name in present):
        layout = "modelnet40-hdf5"
    elif all(re.fullmatch(r"(train|val|test)\d+\.h5", name) for name in present):
        layout = "shapenet-hdf5"
    return CloudSet(str(root), layout, [entry for part in parts.values() for entry in part.entries], first.up_axis)
