"""Opens whatever a user points at as a dataset: a folder in any layout, a file of many clouds, or one cloud."""

import contextlib
import dataclasses
from pathlib import Path

from .._support.errors import BoswError, log
from ..io.arrays import ARRAY_SUFFIXES
from ..io.read import notice_dropped
from .cloudset import CloudSet, Entry, InMemory, Place
from .listing import UNSUPPORTED, Found, Listing, list_folder
from .prepare import Sampling, sampled
from .splits import split_in, words_of
from .stacks import cache_key, holds_many, open_stack


def is_dataset(path: Path, key: str | None, key_option: str = "key") -> bool:
    return path.is_dir() or (path.suffix.lower() in ARRAY_SUFFIXES and holds_many(path, key, key_option))


def open_dataset(path: Path, sampling: Sampling) -> CloudSet:
    if not path.exists():
        raise BoswError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        return _open_folder(path, sampling)
    if is_dataset(path, sampling.key, sampling.key_option):
        return open_stack(path, path.name, "", sampling.key, sampling.key_option, sampling.columns, sampling.views)
    cloud, dropped = sampling.read(path)
    notice_dropped(path, dropped)
    store = InMemory([cloud], cache_key(cloud.tobytes()), cloud.shape[1])
    return CloudSet(str(path), "file", [Entry(path.name, "", "", store, 0)])


def _open_folder(root: Path, sampling: Sampling) -> CloudSet:
    listing = list_folder(root, sampling.variant, sampling.key_option.replace("key", "variant"))
    sampling, passed_over = dataclasses.replace(sampling, key=sampling.key or listing.layout.key), listing.passed_over
    if shards := _shards(listing, sampling):
        clouds = _open_shards(root, listing, shards, sampling)
    else:
        clouds = sampled(root, listing.files, listing.layout.up_axis, sampling)
        clouds.layout, clouds.files = listing.layout.name, len(clouds)
        if sampling.views and any(file.views for file in listing.files):
            clouds = _with_views(root, clouds, listing, sampling)
            del passed_over["partial views"]
    if unsupported := passed_over.get(UNSUPPORTED, []):
        log.warning(
            f"{root}: skipped {len(unsupported):,} files whose format is not supported, such as {unsupported[0]}."
        )
    clouds.skipped, clouds.passed_over = clouds.skipped + len(unsupported), passed_over | clouds.passed_over
    return clouds


def _with_views(root: Path, clouds: CloudSet, listing: Listing, sampling: Sampling) -> CloudSet:
    files = [Found(root / name, name) for file in listing.files for name in file.views]
    places = {
        entry.name: Place(entry.store, entry.row) for entry in sampled(root, files, None, sampling, "views").entries
    }
    views = {file.name: tuple(places[name] for name in file.views if name in places) for file in listing.files}
    entries = [entry._replace(views=views.get(entry.name, ())) for entry in clouds.entries]
    return dataclasses.replace(clouds, entries=entries, files=clouds.files + len(places))


def _shards(listing: Listing, sampling: Sampling) -> list[Found]:
    """The files, if they hold many clouds each."""
    arrays = [file for file in listing.files if file.path.suffix.lower() in ARRAY_SUFFIXES]
    if 2 * len(arrays) >= len(listing.files):
        for file in arrays[:10]:
            with contextlib.suppress(BoswError):
                return arrays if holds_many(file.path, sampling.key, sampling.key_option) else []
    return arrays if listing.layout.name in ("modelnet40-hdf5", "scanobjectnn", "mvp") else []


def _open_shards(root: Path, listing: Listing, shards: list[Found], sampling: Sampling) -> CloudSet:
    """A broken shard is a large part of the set, so it is an error and is not skipped."""
    parts: dict[tuple[str, str], CloudSet] = {}
    passed_over = {
        "not a file of many clouds, as the others are": sorted(
            {f.name for f in listing.files} - {f.name for f in shards}
        )
    }
    for shard in sorted(shards, key=lambda shard: (shard.path.name, len(shard.name))):
        split = shard.listed or split_in(words_of(shard.path.stem)) or shard.split
        part = open_stack(
            shard.path, shard.name, split, sampling.key, sampling.key_option, sampling.columns, sampling.views
        )
        if parts.setdefault((shard.path.name, part.entries[0].store.checksum), part) is not part:
            passed_over.setdefault("a second copy", []).append(shard.name)
    first, *others = parts.values()
    for other in others:
        if other.dim != first.dim:
            raise BoswError(
                f"{first.source} has dimension {first.dim} and {other.source} has {other.dim}. Move one away."
            )
    name = first.layout if listing.layout.name == "folder" else listing.layout.name
    entries = [entry for part in parts.values() for entry in part.entries]
    passed_over = {reason: names for reason, names in passed_over.items() if names}
    return CloudSet(str(root), name, entries, first.up_axis, files=len(parts), passed_over=passed_over)
