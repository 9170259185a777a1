"""Opens whatever a user points at as a dataset: a folder, a manifest, a file of many clouds, or one cloud."""

import contextlib
import dataclasses
from pathlib import Path

from bosw_lightning.core.errors import BoswError, log
from bosw_lightning.core.io import read_shape
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.read import notice_dropped

from .cache import read_files
from .cloudset import CloudSet, Entry, InMemory, StoredCloud
from .families import NO_SHAPE, pattern_of
from .listing import UNSUPPORTED, VIEWS, list_folder, suffix_of
from .prepare import Sampling
from .splits import split_in, words_of
from .stacks import cache_key, is_stack, open_stack
from .table import Row, Table, file_in, is_manifest, read_manifest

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
        return open_stack(path, path.name, "", sampling)
    shape = read_shape(path, sampling)
    notice_dropped(path, shape.dropped)
    with naming(path):
        cloud = sampling.cloud_of(shape)
    store = InMemory([cloud], cache_key(cloud.tobytes()), sampling.dim_of(cloud))
    return CloudSet(str(path), "file", [Entry(path.name, "", "", store, 0)])


def open_table(table: Table, sampling: Sampling) -> CloudSet:
    sampling = dataclasses.replace(sampling, key=sampling.key or table.layout.key)
    clouds = CloudSet(str(table.source), table.layout.name, [], table.layout.up_axis or None, files=0)
    clouds.passed_over, shards = dict(table.passed_over), _shards(table, sampling)
    singles = sorted(set(table.rows) - set(shards), key={row: at for at, row in enumerate(table.rows)}.__getitem__)
    if shards:
        _add_shards(clouds, table, shards, sampling)
    if singles and (table.layout.name == "manifest" or not shards):
        _add_files(clouds, table, singles, sampling)
    elif singles:
        clouds.passed_over["not a file of many clouds, as the others are"] = [row.path for row in singles]
    if len(dims := {entry.store.dim: entry.name for entry in clouds.entries}) > 1:
        raise BoswError(
            f"{table.source}: {' and '.join(f'{n} has dimension {d}' for d, n in dims.items())}. Move one away."
        )
    if unsupported := clouds.passed_over.get(UNSUPPORTED, []):
        count, clouds.skipped = len(unsupported), clouds.skipped + len(unsupported)
        log.warning(f"{table.source}: skipped {count:,} files whose format is not supported, such as {unsupported[0]}.")
    return clouds


def _add_files(clouds: CloudSet, table: Table, rows: list[Row], sampling: Sampling) -> None:
    """A file that holds no shape is passed over. If it is listed, or named like the shapes, it is broken."""
    store, places, faults = read_files(table.root, [row.path for row in rows], sampling)
    patterns = set(map(pattern_of, places)) if faults else set()
    is_listed = table.layout.name == "manifest" or not places
    idle = [name for name, fault in faults.items() if fault.is_no_shape and not is_listed]
    idle = [name for name in idle if pattern_of(name) not in patterns or "matrix" in faults[name].message]
    broken = sorted(faults.keys() - set(idle))
    if store is None or len(broken) > len(places):
        count = f"{len(broken):,} of its {len(broken) + len(places):,} files"
        raise BoswError(f"{table.source}: {count} cannot be read. The first is {faults[broken[0]].message}")
    for name in broken[:_NAMED_FAULTS]:
        log.warning(f"Skipped {faults[name].message}")
    if broken:
        log.warning(f"{table.source}: skipped {len(broken):,} of {len(broken) + len(places):,} files.")
    for reason, names in ((NO_SHAPE, idle), ("broken", broken)):
        clouds.passed_over |= {reason: clouds.passed_over.get(reason, []) + names} if names else {}
    views: dict[str, StoredCloud] = {}
    if sampling.views and (names := [name for row in rows for name in row.partial]):
        seen = read_files(table.root, names, sampling, "views")
        views = {name: StoredCloud(seen.store, row) for name, row in seen.rows.items() if seen.store}
        clouds.passed_over.pop(VIEWS, None)
    for path, label, split, partial in (row for row in rows if row.path in places):
        own_views = tuple(views[name] for name in partial if name in views)
        clouds.entries.append(Entry(path, label, split, store, places[path], own_views))
    clouds.files, clouds.skipped = clouds.files + len(places) + len(views), len(broken)


def _shards(table: Table, sampling: Sampling) -> list[Row]:
    """The rows whose files hold many clouds each. A folder's arrays are all taken to be as its first ones are."""
    if picked := [row for row in table.rows if row.path.endswith("]")]:
        return picked
    arrays = [row for row in table.rows if suffix_of(row.path) in ARRAY_SUFFIXES]
    for row in arrays[:10] if 2 * len(arrays) >= len(table.rows) else ():
        with contextlib.suppress(BoswError):
            return arrays if is_stack(table.root / row.path, sampling) else []
    return arrays if table.layout.has_shards else []


def _add_shards(clouds: CloudSet, table: Table, rows: list[Row], sampling: Sampling) -> None:
    """A broken shard is a large part of the set, so it is an error and is not skipped."""
    shards: dict[str, CloudSet] = {}
    contents = set()
    for file in sorted({file_in(row.path) for row in rows}, key=lambda file: (Path(file).name, len(file), file)):
        shard = open_stack(table.root / file, file, "", sampling)
        if (content := (Path(file).name, shard.entries[0].store.checksum)) in contents and table.source.is_dir():
            clouds.passed_over.setdefault("a second copy", []).append(file)
            continue
        contents.add(content)
        shards[file] = shard
    named = {entry.name: entry for shard in shards.values() for entry in shard.entries}
    named |= {
        f"{file}[{at}]": e for file, s in shards.items() if s.layout == "prepared" for at, e in enumerate(s.entries)
    }
    order = {file: at for at, file in enumerate(shards)}
    for path, label, split, _ in sorted(rows, key=lambda row: order.get(row.path, 0)):
        if path.endswith("]") and path not in named:
            raise BoswError(f"{table.source} names {path}, and that file has no such cloud. Correct or remove the row.")
        if path in named:
            clouds.entries.append(named[path]._replace(label=label or named[path].label, split=split))
        elif path in shards:
            by_name = split_in(words_of(Path(path).stem))
            split = (split or by_name) if table.listed else (by_name or split)
            label = label if table.layout.name == "manifest" else ""
            clouds.entries += [e._replace(label=label or e.label, split=e.split or split) for e in shards[path].entries]
    first = next(iter(shards.values()))
    clouds.files, clouds.up_axis = len(shards), first.up_axis if table.source.is_dir() else clouds.up_axis
    clouds.layout = first.layout if clouds.layout == "folder" else clouds.layout
