"""Looks through a folder, and works out its layout and each file's class and split."""

import csv
import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from .._support.errors import BoswError, log
from ..io import CLOUD_SUFFIXES
from ..io.content import decode, naming
from .synsets import class_name

_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"} | dict.fromkeys(
    ("val", "valid", "validation"), "val"
)
_NOTES = re.compile(
    r"(read_?me|licen[cs]e|copying|notes?|filelist|synsetoffset2category|taxonomy|all|metadata.*|.*shape_names"
    r"|.*_files|.*_file_list|(modelnet\d+_)?(train|test|val))\.(txt|csv)",
    re.IGNORECASE,
)
_UNFINISHED = (".part", ".crdownload", ".download", ".partial")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".xz")
_MOST_FILES = 5_000_000


class Found(NamedTuple):
    path: Path
    name: str
    label: str
    split: str


@dataclass
class Listing:
    layout: str
    files: list[Found]
    up_axis: str | None
    notes: dict[str, Path]  # lists and the like, by lower-case name


def _walk(root: Path) -> list[PurePosixPath]:
    def refuse(error: OSError) -> None:
        raise BoswError(f"cannot list {error.filename}: {error.strerror}. Make it readable, or move it away.")

    files: list[PurePosixPath] = []
    seen = set()
    for folder, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # a link back into the tree
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        inside = PurePosixPath(Path(folder).relative_to(root).as_posix())
        files += [inside / name for name in sorted(names) if not name.startswith(".")]
        if len(files) > _MOST_FILES:
            raise BoswError(
                f"{root} holds more than {_MOST_FILES:,} files, which is the limit. Name the dataset's folder."
            )
    return files


def split_in(words: list[str] | tuple[str, ...]) -> str:
    return next((_SPLITS[word.lower()] for word in reversed(words) if word.lower() in _SPLITS), "")


def read_list(path: Path) -> list[str]:
    """The base names in a list file. Its paths are often stale."""
    with naming(path):
        return [re.split(r"[/\\]", line.strip())[-1] for line in decode(path.read_bytes()).split("\n") if line.strip()]


def _labels(files: list[PurePosixPath]) -> list[str]:
    """A synset folder, else the first folder in which the files differ, else the last one that they share."""
    folders = [[part for part in file.parts[:-1] if part.lower() not in _SPLITS] for file in files]
    shared = os.path.commonprefix(folders)  # type: ignore[type-var]
    return [
        class_name(next((part for part in parts if _is_synset(part)), (parts[: len(shared) + 1] or [""])[-1]))
        for parts in folders
    ]


def _is_synset(name: str) -> bool:
    return bool(re.fullmatch(r"0\d{7}", name))


def list_folder(root: Path) -> Listing:
    everything = _walk(root)
    notes = {file.name.lower(): root / file for file in reversed(everything) if _NOTES.fullmatch(file.name)}
    files = [file for file in everything if file.suffix.lower() in CLOUD_SUFFIXES and not _NOTES.fullmatch(file.name)]
    unfinished = [file for file in everything if file.suffix.lower() in _UNFINISHED]
    if not files:
        packed = [file for file in everything if file.suffix.lower() in _ARCHIVES]
        fix = f"Unpack {packed[0]} first" if packed else f"It needs files of these kinds: {' '.join(CLOUD_SUFFIXES)}"
        raise BoswError(
            f"{root} holds no clouds or meshes. {f'Finish the download of {unfinished[0]}' if unfinished else fix}."
        )
    if unfinished:
        log.warning(f"{root / unfinished[0]} is an unfinished download, so the dataset may be incomplete.")

    files = [file for file in files if file.name == "model_normalized.obj"] or files
    found = [Found(root / f, str(f), label, split_in(f.parts[:-1])) for f, label in zip(files, _labels(files))]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, f"/{root.resolve().name}/{file}", re.I)) for file in files) > len(files)

    if most(r"/model_normalized\.obj$"):
        return Listing("shapenet-meshes", _with_shapenet_splits(found, notes), "y", notes)
    if most(r"/0\d{7}/(train|val|test)/[^/]+\.npy$"):
        return Listing("shapenet-pc15k", found, "y", notes)
    if most(r"/0\d{7}/[^/]+\.ply$"):
        return Listing("shapenet-ply", _with_shapenet_splits(found, notes), "y", notes)
    if most(r"/[^/]+/(train|test)/[^/]+\.off$"):
        return Listing("modelnet-meshes", found, "z", notes)
    for size in (40, 10):
        if f"modelnet{size}_train.txt" in notes and most(r"\.txt$"):
            lists = {split: notes.get(f"modelnet{size}_{split}.txt") for split in ("train", "test")}
            splits = {name: split for split, path in lists.items() if path for name in read_list(path)}
            listed = [file._replace(split=splits[file.path.stem]) for file in found if file.path.stem in splits]
            if len(listed) < len(splits):
                log.warning(f"{root}: {len(splits) - len(listed):,} of the {len(splits):,} listed shapes are missing.")
            return Listing("modelnet-resampled", listed or found, "y", notes)
    return Listing("folder", found, None, notes)


def _with_shapenet_splits(found: list[Found], notes: dict[str, Path]) -> list[Found]:
    """ShapeNet's official split is a table, ``all.csv``, with the columns modelId and split."""
    if "all.csv" not in notes:
        return found
    with naming(notes["all.csv"]):
        rows = csv.DictReader(decode(notes["all.csv"].read_bytes()).split("\n"))
        splits = {row["modelId"]: split_in([row["split"]]) for row in rows}
    return [
        file._replace(split=splits.get(file.path.stem) or splits.get(file.path.parent.parent.name, ""))
        for file in found
    ]
