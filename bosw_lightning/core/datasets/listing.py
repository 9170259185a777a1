"""Makes a folder's table of shapes, and accounts for every other file: passed over, for a reason."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.io import CLOUD_SUFFIXES
from bosw_lightning.core.io.read import CONVERTERS

from .families import passed_over_in, require_one_family, require_one_format
from .layouts import COPY, SYNSET, Matches, Roles, roles_of
from .prepare import Sampling
from .splits import Assignment, assign_splits, choose_variant, folder_split, read_list, split_in, words_of
from .synsets import class_name
from .table import Row, Table

_UNFINISHED = (".part", ".crdownload", ".download", ".partial")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".xz")
_MOST_FILES = 5_000_000
UNSUPPORTED = "a format that is not supported"
VIEWS = "partial views"
_BY_SUFFIX = dict.fromkeys(CLOUD_SUFFIXES, "") | dict.fromkeys(CONVERTERS, UNSUPPORTED)
_BY_SUFFIX |= dict.fromkeys(_UNFINISHED, "an unfinished download")


def suffix_of(file: str) -> str:
    return os.path.splitext(file)[1].lower()


def _walk(root: Path) -> dict[str, str]:
    """Every file, relative to the root, and why it is passed over. That is empty for one that may be a shape."""

    def refuse(error: OSError) -> None:
        raise BoswError(f"cannot list {error.filename}: {error.strerror}. Make it readable, or move it away.")

    files: dict[str, str] = {}
    seen = set()
    gltf_folders = set()
    for folder, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # a link back into the tree
            folders.clear()
            continue
        seen.add(real)
        inside = "".join(f"{part}/" for part in Path(folder).relative_to(root).parts)
        hidden = {name for name in (*folders, *names) if name.startswith(".") or name == "__MACOSX"}
        folders[:] = sorted(set(folders) - hidden)
        files |= {inside + name: _BY_SUFFIX.get(suffix_of(name), "not a cloud or mesh") for name in sorted(names)}
        if any(suffix_of(name) == ".gltf" for name in names):
            gltf_folders.add(folder)
        if gltf_folders & {folder, os.path.dirname(folder)}:
            files |= {inside + name: "a glTF's buffer" for name in names if suffix_of(name) == ".bin"}
        files |= {inside + name: "hidden" for name in hidden}
        if len(files) > _MOST_FILES:
            raise BoswError(f"{root} holds more than {_MOST_FILES:,} files, the limit. Name the dataset's folder.")
    return files


def _refuse_empty(root: Path, everything: Iterable[str]) -> BoswError:
    fix = f"It needs files of these kinds: {' '.join(CLOUD_SUFFIXES)}"
    for file in everything:
        if (suffix := suffix_of(file)) in _UNFINISHED:
            return BoswError(f"{root} holds no clouds or meshes. Finish the download of {file}.")
        if suffix in _ARCHIVES:
            fix = f"Unpack {file} first"
        elif suffix in CONVERTERS:
            fix = f"With {CONVERTERS[suffix]}, convert files such as {file} to .ply"
    return BoswError(f"{root} holds no clouds or meshes. {fix}.")


def _folders_of(files: list[str]) -> dict[str, tuple[str, str]]:
    """The class and the split that each folder stands for.

    The class is a synset, else the first folder in which the files differ, else the last one that they share. A folder
    named ``train`` is a class where it stands among other classes, and beside no split.
    """
    paths = {folder: folder.split("/") if folder else [] for folder in {file.rpartition("/")[0] for file in files}}
    siblings = defaultdict(set)
    for parts in paths.values():
        for depth, part in enumerate(parts):
            siblings[tuple(parts[:depth])].add(part)

    def split_at(parts: list[str], depth: int) -> str:
        others = siblings[tuple(parts[:depth])] - {parts[depth]} if parts[depth].lower() == "train" else ()
        return folder_split(parts[depth]) if not others or any(map(folder_split, others)) else ""

    splits = {folder: [split_at(parts, depth) for depth in range(len(parts))] for folder, parts in paths.items()}
    classes = {
        folder: [part for part, split in zip(paths[folder], its_splits) if not split]
        for folder, its_splits in splits.items()
    }
    shared = len(os.path.commonprefix(list(classes.values())))  # type: ignore[type-var]
    folders = {}
    for folder, parts in classes.items():
        label = next((part for part in parts if re.fullmatch(SYNSET, part)), (parts[: shared + 1] or [""])[-1])
        folders[folder] = label, split_in(splits[folder])
    return folders


def _views_by_shape(views: Matches) -> dict[tuple[str, str], list[str]]:
    by_shape = defaultdict(list)
    for file, groups in views.items():
        folder = groups.get("place", "")
        stem = Path(file).stem
        by_shape[folder, groups["id"]].append(file)
        if not groups["id"].endswith(stem) and stem.rpartition("_")[0]:  # or the number is part of the name
            by_shape[folder, f"{groups['id']}_{stem.rpartition('_')[2]}"].append(file)
    return by_shape


class _Variants:
    """Picks one where a folder holds several versions of a dataset, and remembers whether it had any to pick from."""

    def __init__(self, root: Path, requested: str | None, usual: str) -> None:
        self.root = root
        self.requested = requested
        self.usual = usual
        self.offered: list[str] = []

    def choose(self, names: Iterable[str]) -> str:
        self.offered.extend(names)
        return choose_variant(self.root, self.offered, self.requested, self.usual)

    def others_among(self, shapes: Matches) -> list[str]:
        """The files whose paths name a variant that is not the chosen one."""
        names = {file: re.sub(r"(training|test)_", "", groups.get("variant", "")) for file, groups in shapes.items()}
        if len(set(names.values())) < 2:
            return []
        chosen = self.choose(names.values())
        return [file for file, name in names.items() if name != chosen]


def _rows(files: list[str], roles: Roles, listed: Assignment) -> list[Row]:
    """A file that the split lists leave out gets no row, unless it lies in a split that has no list."""
    folders = _folders_of(files)
    views_of = _views_by_shape(roles.views)
    ranks = {number: rank for rank, number in enumerate(listed.splits)}
    rows = []
    for number, file in enumerate(files):
        folder, _, name = file.rpartition("/")
        label, split = folders[folder]
        by_name = split_in(words_of(name)) if suffix_of(name) in (".h5", ".hdf5") else ""
        if listed.covered and number not in listed.splits and (by_name or split) in {"", *listed.covered}:
            continue
        groups = roles.shapes[file]
        label = class_name(groups.get("label") or label) if roles.layout.has_classes else ""
        partial = views_of.get((groups.get("place", ""), groups.get("id", "")), ())
        rows.append(Row(file, label, listed.splits.get(number, split), tuple(partial), ranks.get(number, len(ranks))))
    return rows


def list_folder(root: Path, sampling: Sampling) -> Table:
    everything = _walk(root)
    visible = [file for file, reason in everything.items() if reason != "hidden"]
    lists = [split_list for file in visible if (split_list := read_list(root, file))]
    why = {file: reason for file, reason in everything.items() if reason}  # each file is passed over
    why |= {each.file: "lists that are not used" for each in lists}
    clouds = [file for file in everything if file not in why]
    if not clouds:
        raise _refuse_empty(root, everything)
    if unfinished := [file for file in why if suffix_of(file) in _UNFINISHED]:
        log.warning(f"{root / unfinished[0]} is an unfinished download, so the dataset may be incomplete.")

    picked = sampling.picked(root, clouds)
    left_out = sorted(set(clouds) - set(picked))
    roles = roles_of(root, picked, left_out)
    why |= dict.fromkeys(left_out, "left out by include or exclude")
    why |= roles.passed_over | dict.fromkeys(roles.views, VIEWS)
    if sampling.asks:
        require_one_format(root, [file for file in picked if why.get(file, COPY) == COPY])
    why |= passed_over_in(root, list(roles.shapes), sampling)
    if roles.layout.name == "folder" and not sampling.include:
        require_one_family(root, [file for file in roles.shapes if file not in why], sampling)

    variants = _Variants(root, sampling.variant, roles.layout.usual_variant)
    why |= dict.fromkeys(variants.others_among(roles.shapes), "another variant")
    files = [file for file in roles.shapes if file not in why]
    listed = assign_splits(root, lists, files, [*roles.views, *left_out], variants.choose)
    why |= dict.fromkeys(listed.used, "split lists")
    if sampling.variant is not None and not variants.offered:
        log.warning(f"{root} has only one variant, so {option('data.variant')} is ignored.")

    rows = _rows(files, roles, listed)
    if not rows:
        raise BoswError(f"{root}: its split lists name none of its shapes. Correct them, or move them away.")
    why |= dict.fromkeys(set(files) - {row.path for row in rows}, "left out by the split lists")
    table = Table(root, root, roles.layout, rows, listed=bool(listed.used))
    for file, reason in sorted(why.items()):
        table.passed_over.setdefault(reason, []).append(file)
    return table
