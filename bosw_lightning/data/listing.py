"""Accounts for every file in a folder: a shape with its class and split, or passed over for a reason."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from .._support.errors import BoswError, log, option
from ..io import CLOUD_SUFFIXES, read_shape
from ..io.read import CONVERTERS
from .layouts import FOLDER, LAYOUTS, SYNSET, Layout
from .splits import assign_splits, choose_variant, folder_split, read_list, split_in, words_of
from .synsets import class_name

_NOTES = re.compile(
    r"(read_?me|licen[cs]e|copying|notes?|file_?list|synsetoffset2category|taxonomy|metadata.*|.*_names|classes"
    r"|categor(y|ies)|labels?|all|train_?val|.*_files|.*_file_list)\.(txt|csv)",
    re.IGNORECASE,
)
_POSES = re.compile(
    r"(calib\w*|poses?|times|timestamps\w*|cameras?|(in|ex)trinsics?|trajectory|odometry)\.(txt|csv|npy|npz)", re.I
)
_POSE_FOLDERS = {"calib", "calibration", "pose", "poses", "oxts"}
_UNFINISHED = (".part", ".crdownload", ".download", ".partial")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".xz")
_MOST_FILES = 5_000_000
UNSUPPORTED, _COPY = "a format that is not supported", "a second copy in another format"

File = PurePosixPath  # relative to the root
PassedOver = dict[str, list[str]]  # names, by the reason


class Found(NamedTuple):
    path: Path
    name: str
    label: str = ""
    split: str = ""
    views: tuple[str, ...] = ()
    listed: str = ""  # the split, if a list gave it


@dataclass
class Listing:
    layout: Layout
    files: list[Found]
    passed_over: PassedOver


def _walk(root: Path, passed_over: PassedOver) -> list[File]:
    def refuse(error: OSError) -> None:
        raise BoswError(f"cannot list {error.filename}: {error.strerror}. Make it readable, or move it away.")

    files: list[File] = []
    seen = set()
    for folder, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # a link back into the tree
            folders.clear()
            continue
        seen.add(real)
        inside = File(Path(folder).relative_to(root).as_posix())
        hidden = {name for name in (*folders, *names) if name.startswith(".") or name == "__MACOSX"}
        passed_over["hidden"] += [str(inside / name) for name in sorted(hidden)]
        folders[:] = sorted(set(folders) - hidden)
        files += [inside / name for name in sorted(set(names) - hidden)]
        if len(files) > _MOST_FILES:
            raise BoswError(
                f"{root} holds more than {_MOST_FILES:,} files, which is the limit. Name the dataset's folder."
            )
    return files


def _why_no_cloud(file: File, gltf_folders: set[File]) -> str:
    suffix = file.suffix.lower()
    if suffix not in CLOUD_SUFFIXES:
        return (
            UNSUPPORTED
            if suffix in CONVERTERS
            else "an unfinished download"
            if suffix in _UNFINISHED
            else "not a cloud or mesh"
        )
    if suffix == ".bin" and gltf_folders & {file.parent, file.parent.parent}:
        return "a glTF's buffer"
    if _POSES.fullmatch(file.name) or (suffix == ".txt" and file.parent.name.lower() in _POSE_FOLDERS):
        return "calibration or poses"
    return "notes" if _NOTES.fullmatch(file.name) else ""


def _refuse_empty(root: Path, everything: list[File]) -> BoswError:
    fix = f"It needs files of these kinds: {' '.join(CLOUD_SUFFIXES)}"
    for file in everything:
        if (suffix := file.suffix.lower()) in _UNFINISHED:
            return BoswError(f"{root} holds no clouds or meshes. Finish the download of {file}.")
        if suffix in _ARCHIVES:
            fix = f"Unpack {file} first"
        elif suffix in CONVERTERS:
            fix = f"With {CONVERTERS[suffix]}, convert files such as {file} to .ply"
    return BoswError(f"{root} holds no clouds or meshes. {fix}.")


def _without_format(file: File) -> tuple[str, ...]:
    """What two copies of a shape share, whether they lie side by side or in folders named after their formats."""
    suffix = file.suffix.lower()[1:]
    return *(part for part in file.parts[:-1] if part.lower() not in (suffix, f"{suffix}s")), file.stem


def _are_alike(first: Path, second: Path) -> bool:
    with contextlib.suppress(BoswError):
        a, b = (
            np.array([points.min(0), points.max(0)]) for points in (read_shape(first).points, read_shape(second).points)
        )
        return a.shape == b.shape and np.abs(a - b).max() <= 0.1 * np.ptp(a, axis=0).max()
    return False


def _second_copies(root: Path, files: list[File]) -> set[File]:
    """Files of one name are copies if the whole folder comes in such pairs, or if their points fill the same box."""
    groups, pairs = defaultdict(list), defaultdict(list)
    for file in files:
        groups[_without_format(file)].append(file)
    for group in (group for group in groups.values() if len(group) > 1):
        first, *others = sorted(group, key=lambda file: CLOUD_SUFFIXES.index(file.suffix.lower()))
        for other in others:
            pairs[first.suffix.lower(), other.suffix.lower()].append((first, other))
    copies: set[File] = set()
    for (one, another), twins in pairs.items():
        is_habit = len(twins) > 1 and 2 * len(twins) > len(groups)
        copies |= {b for a, b in twins if one != another and (is_habit or _are_alike(root / a, root / b))}
    return copies


class _Sorted(NamedTuple):
    layout: Layout
    shapes: dict[File, dict[str, str]]  # with the groups of the layout's pattern
    views: dict[File, dict[str, str]]
    companions: dict[File, str]


def _sort_by_layout(root: Path, files: list[File]) -> _Sorted:
    """By the first layout whose shapes outnumber the files that it cannot explain."""
    above = root.resolve().name
    texts = {file: f"/{above}/{file}" for file in files}

    def matches(pattern: str, among: Iterable[File]) -> dict[File, dict[str, str]]:
        search = re.compile(pattern or "(?!)", re.IGNORECASE).search
        return {file: found.groupdict("") for file in among if (found := search(texts[file]))}

    for layout in LAYOUTS:
        if not (shapes := matches(layout.shapes, files)):
            continue
        views, stems = matches(layout.views, (f for f in files if f not in shapes)), set(map(_without_format, shapes))
        rest = [file for file in files if file not in shapes and file not in views]
        why = {file: reason for pattern, reason in reversed(layout.companions) for file in matches(pattern, rest)}
        why |= {file: _COPY for file in rest if _without_format(file) in stems}
        is_named_by_chance = layout.views and not views and not layout.up_axis
        if len(shapes) > len(rest) - len(why) and not is_named_by_chance:
            if layout.is_open:
                return _Sorted(layout, {file: shapes.get(file, {}) for file in files if file not in why}, views, why)
            return _Sorted(layout, shapes, views, dict.fromkeys(rest, "not a shape of this layout") | why)
    return _Sorted(FOLDER, {file: {} for file in files}, {}, {})


def _labels(files: list[File]) -> list[str]:
    """A synset folder, else the first folder in which the files differ, else the last one that they share."""
    folders = [[part for part in file.parts[:-1] if not folder_split(part)] for file in files]
    shared = os.path.commonprefix(folders)  # type: ignore[type-var]
    return [
        next((p for p in parts if re.fullmatch(SYNSET, p)), (parts[: len(shared) + 1] or [""])[-1]) for parts in folders
    ]


def list_folder(root: Path, variant: str | None = None, variant_option: str = "variant") -> Listing:
    passed_over: PassedOver = defaultdict(list)
    everything = _walk(root, passed_over)
    lists = {file: read for file in everything if (read := read_list(root, file))}
    gltf_folders, files = {file.parent for file in everything if file.suffix.lower() == ".gltf"}, []
    for file in (file for file in everything if file not in lists):
        if reason := _why_no_cloud(file, gltf_folders):
            passed_over[reason].append(str(file))
        else:
            files.append(file)
    if not files:
        raise _refuse_empty(root, everything)
    for name in passed_over["an unfinished download"][:1]:
        log.warning(f"{root / name} is an unfinished download, so the dataset may be incomplete.")

    layout, shapes, views, why = _sort_by_layout(root, files)
    why |= dict.fromkeys(_second_copies(root, list(shapes)), _COPY)
    offered: list[str] = []

    def choose(names: Iterable[str]) -> str:
        offered.extend(names)
        return choose_variant(root, offered, variant, layout.usual_variant, variant_option)

    names = {file: re.sub(r"(training|test)_", "", groups.get("variant", "")) for file, groups in shapes.items()}
    if len(set(names.values())) > 1:
        chosen = choose(names.values())
        why |= {file: "another variant" for file, name in names.items() if name != chosen}
    files = [file for file in shapes if file not in why]
    listed = assign_splits(root, list(lists.values()), files, list(views), choose)
    if variant is not None and not offered:
        log.warning(f"{root} has only one variant, so {option(variant_option)} is ignored.")

    views_of = defaultdict(list)
    for file, groups in views.items():
        views_of[groups["place"], groups["id"]].append(str(file))
        if not groups["id"].endswith(file.stem) and file.stem.rpartition("_")[0]:  # or the number is part of the name
            views_of[groups["place"], f"{groups['id']}_{file.stem.rpartition('_')[2]}"].append(str(file))
    found = []
    for at, (file, label) in enumerate(zip(files, _labels(files))):
        groups, split = shapes[file], split_in(map(folder_split, file.parts[:-1]))
        by_name = split_in(words_of(file.stem)) if file.suffix.lower() in (".h5", ".hdf5") else ""
        if listed.covered and at not in listed.splits and (by_name or split) in {"", *listed.covered}:
            why[file] = "left out by the split lists"
            continue
        label = class_name(groups.get("label") or label) if layout.has_classes else ""
        own_views = tuple(views_of.get((groups.get("place", ""), groups.get("id", "")), ()))
        found.append(
            Found(root / file, str(file), label, listed.splits.get(at, split), own_views, listed.splits.get(at, ""))
        )
    if not found:
        raise BoswError(f"{root}: its split lists name none of its shapes. Correct them, or move them away.")
    why |= dict.fromkeys(views, "partial views") | {
        file: "split lists" if file in listed.used else "lists that are not used" for file in lists
    }
    for file, reason in why.items():
        passed_over[reason].append(str(file))
    return Listing(layout, found, {reason: sorted(names) for reason, names in passed_over.items() if names})
