"""Opens whatever a user points at as a dataset: a folder, a manifest, a file of many clouds, or one cloud."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

from bosw_lightning.core.errors import BoswError, log
from bosw_lightning.core.io import read_shape
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.options import OpenQuestion
from bosw_lightning.core.io.read import notice_dropped
from bosw_lightning.core.storage import cache_key

from .cache import Fault, read_files, require_one_dimension
from .catalogue import file_in
from .cloudset import CloudSet, Entry, StoredCloud
from .families import pattern_of
from .forms import NO_SHAPE
from .listing import UNSUPPORTED, VIEWS, list_folder, suffix_of
from .prepare import Sampling
from .signatures import signature_of
from .splits import split_in, words_of
from .stacks import is_stack, open_stack
from .store import Store
from .table import Row, Table, is_manifest, read_manifest

_NAMED_FAULTS = 20


def table_of(path: Path, sampling: Sampling) -> Table | None:
    """None for a cloud, or a file of many."""
    if not path.exists():
        raise BoswError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        return list_folder(path, sampling)
    if not is_manifest(path):
        return None
    table = read_manifest(path)
    picked = set(sampling.picked(path, [row.path for row in table.rows]))
    return dataclasses.replace(table, rows=[row for row in table.rows if row.path in picked])


def open_dataset(path: Path, sampling: Sampling) -> CloudSet:
    if table := table_of(path, sampling):
        return open_table(table, sampling)
    if is_stack(path, sampling):
        return dataclasses.replace(open_stack(path, path.name, "", sampling), features=sampling.features)
    shape = read_shape(path, sampling)
    notice_dropped(path, shape.dropped)
    with naming(path):
        cloud = sampling.cloud_of(shape)
    store = Store([cloud], sampling.dim_of(cloud), cache_key(cloud.tobytes()), len(cloud))
    store.signatures = signature_of(shape.points)[None]
    return CloudSet(str(path), "file", [Entry(path.name, "", "", store, 0, file=path)])


def open_table(table: Table, sampling: Sampling) -> CloudSet:
    sampling = dataclasses.replace(sampling, key=sampling.key or table.layout.key)
    clouds = CloudSet(str(table.source), table.layout.name, [], table.layout.up_axis or None, files=0)
    clouds.passed_over = dict(table.passed_over)
    clouds.key = sampling.key
    clouds.features = sampling.features
    shards = shards_in(table, sampling)
    is_shard = set(shards)
    singles = [row for row in table.rows if row not in is_shard]
    if shards:
        _add_shards(clouds, table, shards, sampling)
    if singles and (table.layout.name == "manifest" or not shards):
        _add_files(clouds, table, singles, sampling)
    elif singles:
        clouds.passed_over["not a file of many clouds, as the others are"] = [row.path for row in singles]
    require_one_dimension(table.source, {entry.store.dim: entry.name for entry in clouds.entries})
    if unsupported := clouds.passed_over.get(UNSUPPORTED, []):
        count = len(unsupported)
        clouds.skipped = clouds.skipped + len(unsupported)
        log.warning(f"{table.source}: skipped {count:,} files whose format is not supported, such as {unsupported[0]}.")
    return clouds


def _add_files(clouds: CloudSet, table: Table, rows: list[Row], sampling: Sampling) -> None:
    store, row_of, faults = read_files(table.root, [row.path for row in rows], sampling)
    idle = _idle_files(table, faults, row_of)
    broken = sorted(faults.keys() - set(idle))
    count = f"{len(broken):,} of {len(broken) + len(row_of):,} files"
    if len(broken) > len(row_of):
        raise BoswError(f"{table.source}: {count} cannot be read. The first is {faults[broken[0]].message}")
    for name in broken[:_NAMED_FAULTS]:
        log.warning(f"Skipped {faults[name].message}")
    if broken:
        log.warning(f"{table.source}: skipped {count}.")
    for reason, names in ((NO_SHAPE, idle), ("broken", broken)):
        if names:
            clouds.passed_over[reason] = clouds.passed_over.get(reason, []) + names

    views: dict[str, StoredCloud] = {}
    view_files = [name for row in rows for name in row.partial]
    if sampling.views and view_files:
        seen = read_files(table.root, view_files, sampling, "views")
        views = {name: StoredCloud(seen.store, row) for name, row in seen.rows.items()}
        clouds.passed_over.pop(VIEWS, None)
    for path, label, split, partial, rank in rows:
        if path in row_of:
            its_views = tuple(views[name] for name in partial if name in views)
            entry = Entry(path, label, split, store, row_of[path], its_views, file=table.root / path, rank=rank)
            clouds.entries.append(entry)
    clouds.files += len(row_of) + len(views)
    clouds.skipped = len(broken)


def _idle_files(table: Table, faults: dict[str, Fault], shapes: Collection[str]) -> list[str]:
    """Those that hold no shape and were not meant to. One that is listed, or named like the shapes, is broken."""
    if table.layout.name == "manifest" or not shapes or not faults:
        return []
    patterns = set(map(pattern_of, shapes))
    return [
        name
        for name, fault in faults.items()
        if fault.is_matrix or (fault.is_no_shape and pattern_of(name) not in patterns)
    ]


def shards_in(table: Table, sampling: Sampling) -> list[Row]:
    """The rows whose files hold many clouds each. A folder's arrays are all taken to be as its first ones are."""
    if picked := [row for row in table.rows if row.path.endswith("]")]:
        return picked
    arrays = [row for row in table.rows if suffix_of(row.path) in ARRAY_SUFFIXES]
    for row in arrays[:10] if 2 * len(arrays) >= len(table.rows) else ():
        try:
            return arrays if is_stack(table.root / row.path, sampling) else []
        except BoswError as error:
            if sampling.asks and isinstance(error, OpenQuestion):
                raise
    return arrays if table.layout.has_shards else []


def _open_shards(clouds: CloudSet, table: Table, rows: list[Row], sampling: Sampling) -> dict[str, CloudSet]:
    """By their files. Of two with one name and one content, the second is passed over."""
    shards = {}
    contents = set()
    for file in sorted({file_in(row.path) for row in rows}, key=lambda file: (Path(file).name, len(file), file)):
        shard = open_stack(table.root / file, file, "", sampling)
        content = Path(file).name, shard.entries[0].store.checksum
        if content in contents and table.source.is_dir():
            clouds.passed_over.setdefault("a second copy", []).append(file)
        else:
            contents.add(content)
            shards[file] = shard
    return shards


def _add_shards(clouds: CloudSet, table: Table, rows: list[Row], sampling: Sampling) -> None:
    """A broken shard is a large part of the set, so it is an error and is not skipped."""
    shards = _open_shards(clouds, table, rows, sampling)
    named = {entry.name: entry for shard in shards.values() for entry in shard.entries}
    for file, shard in shards.items():
        if shard.layout == "prepared":
            named |= {f"{file}[{entry.row}]": entry for entry in shard.entries}

    order = {file: number for number, file in enumerate(shards)}
    for path, label, split, _, rank in sorted(rows, key=lambda row: order.get(row.path, 0)):
        if path in named:  # one cloud of a shard
            clouds.entries.append(named[path]._replace(label=label or named[path].label, split=split))
        elif path.endswith("]"):
            raise BoswError(f"{table.source} names {path}, and that file has no such cloud. Correct or remove the row.")
        elif path in shards:
            by_name = split_in(words_of(Path(path).stem))
            split = (split or by_name) if table.listed else (by_name or split)
            label = label if table.layout.name == "manifest" else ""
            for entry in shards[path].entries:
                clouds.entries.append(entry._replace(label=label or entry.label, split=entry.split or split, rank=rank))

    first = next(iter(shards.values()))
    clouds.files = len(shards)
    if table.source.is_dir():
        clouds.up_axis = first.up_axis
    if clouds.layout == "folder":
        clouds.layout = first.layout
