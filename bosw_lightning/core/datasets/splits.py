"""Which shapes are for training, validation and testing: by the names of folders, or by lists of shapes."""

import csv
import json
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bosw_lightning.core.errors import BoswError, log, option, printable, unknown
from bosw_lightning.core.io import CLOUD_SUFFIXES
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.content import decode, naming, require_size

_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLITS |= dict.fromkeys(("val", "valid", "validation"), "val")
_PLAIN = {*"file files filelist list lists shuffled split splits set sets id ids names hdf5 data models shapes".split()}
_NO_LISTS = {*"log logs loss losses notes labels classes categories times results scores".split()}
_LIST_SUFFIXES = (".txt", ".lst", ".list", ".json")
_MOST_LIST_BYTES = 1 << 28

_MOST_SHARDS = 100  # a longer list of HDF5 files has one for each shape


class SplitList(NamedTuple):
    """``is_certain``: its name or its form leaves no doubt. Any other file is a list only if it names shapes."""

    file: str
    entries: list[tuple[str, str]]  # a split, and a shape's name
    is_certain: bool


def words_of(name: str) -> list[str]:
    return re.findall(r"modelnet\d+|hdf5|[^\W\d_]+", name.lower())


def split_in(words: Iterable[str]) -> str:
    return next((_SPLITS[word] for word in reversed(list(words)) if word in _SPLITS), "")


def folder_split(name: str) -> str:
    """Of a folder such as ``test`` or ``train_data``, but not ``test_tube``."""
    words = words_of(name)
    return split_in(words) if len(set(words) - _PLAIN - {"seen", "unseen", "novel"}) == 1 else ""


def _json_entries(value: object, split: str, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Keys name splits, or else the folders that the names below them lie in."""
    if isinstance(value, dict):
        prefix += f"{value['taxonomy_id']}/" if "taxonomy_id" in value else ""
        for key, item in value.items():
            if isinstance(item, str):
                yield from [(_SPLITS[item.lower()], key)] if item.lower() in _SPLITS else []
            elif isinstance(item, list | dict):
                named = folder_split(key)
                yield from _json_entries(item, named or split, prefix if named else f"{prefix}{key}/")
    elif isinstance(value, list):
        for item in value:
            yield from _json_entries(item, split, prefix)
    elif split and isinstance(value, str | int):
        yield split, f"{prefix}{value}"


def _holds_points(path: Path) -> bool:
    with path.open("rb") as file:
        lines = file.read(4096).replace(b"\0", b"").splitlines()[:20]
    number = rb"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
    pattern = rb"\W*(%b[\s,;|]+){2}%b|\W*[-+]?\d+\.\d+[\s,;|]+[-+]?\d" % (number, number)
    return any(re.match(pattern, line[:200]) for line in lines)


def _may_be_list(root: Path, file: str) -> bool:
    """By its name alone. That must name one split, as ``train.txt`` does, unless the file may hold them all."""
    if not f"/{file}".lower().endswith((*_LIST_SUFFIXES, "/all.csv")):
        return False
    path = root / file
    suffix = path.suffix.lower()
    if "id2file" in path.name:  # PointNet's names for the clouds of a shard
        return False
    if suffix == ".json" and any(path.with_suffix(other).exists() for other in ARRAY_SUFFIXES):  # a shard's own notes
        return False
    named_splits = sum(word in _SPLITS for word in words_of(path.stem))
    if named_splits:
        return named_splits == 1
    is_near_top = file.count("/") <= 1
    return suffix == ".csv" or (suffix == ".json" and (is_near_top or "split" in path.stem.lower()))


def _other_words(stem: str) -> set[str]:
    return {word for word in words_of(stem) if word not in _SPLITS and "modelnet" not in word}


def _is_named_as_list(stem: str) -> bool:
    """``train_files`` and ``splits`` are, but ``train_log`` is not."""
    words = words_of(stem)
    speaks_of_splits = bool(split_in(words)) or "split" in words or "splits" in words
    return speaks_of_splits and _other_words(stem) <= _PLAIN


def _parsed_list(file: str, text: str) -> SplitList:
    path = Path(file)
    suffix = path.suffix.lower()
    split = split_in(words_of(path.stem))
    is_named = _is_named_as_list(path.stem)
    if suffix == ".csv":  # ShapeNet's official split
        rows = csv.DictReader(text.split("\n"))
        return SplitList(file, [(split_in([row["split"]]), row["modelId"]) for row in rows], True)
    if suffix == ".json":
        value = json.loads(text)
        entries = list(_json_entries(value, split))
        if is_named and value and not entries:
            raise BoswError("it names no shapes in a form that is known. Make it a list of names, or move it away.")
        return SplitList(file, entries, is_named)

    lines = (line.strip().strip('",;') for line in text.split("\n"))
    names = [line for line in lines if line and not line.startswith("#")]
    has_only_names = len(names) > 1 and all(len(name.split()) == 1 for name in names)
    looks_like_list = has_only_names and not _other_words(path.stem) & _NO_LISTS
    return SplitList(file, [(split, name) for name in names], is_named or looks_like_list or suffix != ".txt")


def read_list(root: Path, file: str) -> SplitList | None:
    """None if the file is no list of splits. One that cannot be read is an error only if it is named as a list."""
    if not _may_be_list(root, file):
        return None
    path = root / file
    try:
        with naming(path):
            if path.suffix.lower() == ".txt" and _holds_points(path):
                return None
            require_size(path.stat().st_size, _MOST_LIST_BYTES)
            parsed = _parsed_list(file, decode(path.read_bytes()))
    except BoswError:
        if _is_named_as_list(path.stem):
            raise
        return None
    return parsed if parsed.entries or parsed.is_certain else None


def _bare(name: str) -> str:
    stem, dot, suffix = name.rpartition(".")
    return stem if dot and f".{suffix}" in CLOUD_SUFFIXES else name


class ShapeIndex:
    """Finds the files that a list's entry means. The entry may name a file or its folder, and its path may be stale."""

    def __init__(self, files: Sequence[str]) -> None:
        self.parts = [tuple(_bare(file.lower()).split("/")) for file in files]
        self.by_name = defaultdict(list)
        self.by_folder = defaultdict(list)
        for shape, (*folders, name) in enumerate(self.parts):
            for key in {name, re.sub(r"^0\d{7}-", "", name)}:
                self.by_name[key].append(shape)
            for folder in set(folders):
                self.by_folder[folder].append(shape)

    def find(self, entry: str, split: str, beside: str) -> list[int]:
        first_word = re.split(r"[\s,;]+", entry)[0]  # a class may follow the name
        for text in (entry, first_word):
            *folders, name = re.split(r"[/\\]+", text.lower().rstrip("/\\"))
            name = _bare(name)
            folders = [folder for folder in folders if folder]
            matches = self._named(name, folders) or self.by_folder.get(name)
            if matches:
                return self._closest(matches, folders, split, beside.lower().split("/")[:-1])
        return []

    def _named(self, name: str, folders: list[str]) -> list[int]:
        """The folder settles a name that many share: in ``7/models/model.obj``, that is ``7``."""
        matches = self.by_name.get(name, [])
        if len(matches) < 2 or not folders:
            return matches
        innermost = folders[-1]
        telling = folders[-2] if innermost == "models" and len(folders) > 1 else innermost
        candidates = min(self.by_folder.get(telling, []), matches, key=len)
        fitting = [shape for shape in candidates if self.parts[shape][-1] == name and innermost in self.parts[shape]]
        return fitting or matches

    def _closest(self, matches: list[int], folders: list[str], split: str, beside: list[str]) -> list[int]:
        def fit(shape: int) -> tuple[int, int, bool]:
            parts = self.parts[shape]
            shared = sum(folder in parts or parts[-1].startswith(f"{folder}-") for folder in folders)
            is_test = any(folder_split(part) == "test" for part in parts[:-1])
            return shared, sum(part in parts for part in beside), is_test == (split == "test")

        fits = [fit(shape) for shape in matches] if len(matches) > 1 else [(0, 0, True)]
        best = max(fits)
        return [shape for shape, its_fit in zip(matches, fits) if its_fit == best]


def choose_variant(root: Path, names: Iterable[str], requested: str | None, usual: str) -> str:
    """A variant may be named by the end of its name, or by any part that only it has."""
    known = sorted(set(names))
    wanted = (requested or usual).lower().strip("/")
    if len(known) == 1 and requested is None:
        return known[0]
    for test in (str.__eq__, str.endswith, str.__contains__):
        fitting = [name for name in known if test(name.lower(), wanted)]
        if wanted and len(fitting) == 1:
            return fitting[0]
    if requested is not None:
        raise unknown(f"variant for {option('data.variant')}", requested, known)
    offers = "; ".join(f"{option('data.variant')} {shlex.quote(name)}" for name in known[:30])
    raise BoswError(f"{root} holds several variants of the dataset side by side. Pick one: {offers}.")


class Assignment(NamedTuple):
    """``splits`` is by the index of a shape. ``covered`` are the splits that have a list."""

    splits: dict[int, str]
    covered: set[str]
    used: list[str]


class _Matched(NamedTuple):
    source: SplitList
    pairs: list[tuple[int, str]]
    missing: list[str]


def _match(source: SplitList, shapes: ShapeIndex, views: ShapeIndex) -> _Matched:
    matched = _Matched(source, [], [])
    for split, entry in source.entries:
        matches = shapes.find(entry, split, source.file)
        matched.pairs.extend((shape, split) for shape in matches)
        if not matches and not views.find(entry, split, source.file):  # a hidden test set has only its views
            matched.missing.append(entry)
    return matched


def _variant_name(file: str, shapes: ShapeIndex) -> str:
    """What a list's path says besides its split and its class: ``ShapeNet-34/train.txt`` gives ShapeNet-34."""
    folders = [part for part in file.split("/")[:-1] if part.lower() not in shapes.by_folder and not folder_split(part)]
    words = [word for word in re.split(r"[\W_]+", Path(file).stem) if word.lower() not in {*_SPLITS, *_PLAIN}]
    return "/".join(folders + words) or "default"


def _variants(lists: list[_Matched], shapes: ShapeIndex) -> dict[str, list[_Matched]]:
    """Lists with different names are parts of one split of the data, unless they are rivals.

    They are rivals if they lie in different folders and each has its own training and test shapes, as ShapeNet-55/ and
    ShapeNet-34/ do. They are rivals too if they name the same shapes, as modelnet10_train and modelnet40_train do;
    but not if each is for another split, as big_train and small_test are.
    """
    groups = defaultdict(list)
    for each in lists:
        groups[_variant_name(each.source.file, shapes)].append(each)
    contents = {frozenset(pair for each in group for pair in each.pairs) for group in groups.values()}
    splits_of = [frozenset(split for _, split in pairs) for pairs in contents]
    shapes_of = [{shape for shape, _ in pairs} for pairs in contents]

    whole_groups = sum({"train", "test"} <= splits for splits in splits_of)
    folders = {Path(group[0].source.file).parent for group in groups.values()}
    if whole_groups > 1 and len(folders) > 1:
        return dict(groups)
    overlap = sum(map(len, shapes_of)) > len(set().union(*shapes_of))
    each_has_another_split = all(len(splits) == 1 for splits in splits_of) and len(set(splits_of)) == len(splits_of)
    if overlap and not each_has_another_split:
        return dict(groups)
    return {"": lists}


def _require_usable(root: Path, matched: _Matched, filled: set[str]) -> None:
    """``filled`` are the splits for which some list has an entry. One class's list may then be empty."""
    source, _, missing = matched
    path = root / source.file
    if not source.entries and split_in(words_of(path.stem)) not in filled:
        raise BoswError(f"{path} is a split list, but it is empty. Fill it, or move it away.")
    if not missing:
        return
    if missing[0].lower().endswith((".h5", ".hdf5")) and len(source.entries) < _MOST_SHARDS:
        name = printable(re.split(r"[/\\]", missing[0])[-1])
        raise BoswError(f"{path} lists {name}, which is not there. Finish the download, or edit the list.")
    example = printable(missing[0][:80])
    if len(missing) == len(source.entries):
        raise BoswError(
            f"{path} is a split list, but none of its {len(missing):,} entries, such as '{example}', "
            "names a shape here. Correct the list, or move it away."
        )
    log.warning(f"{path}: {len(missing):,} of its {len(source.entries):,} shapes are missing, such as '{example}'.")


def assign_splits(
    root: Path,
    lists: list[SplitList],
    files: Sequence[str],
    other_files: Sequence[str],
    choose: Callable[[Iterable[str]], str],
) -> Assignment:
    """An entry may also name one of the ``other_files``, which are not used. ``choose`` picks among variants."""
    if not lists:
        return Assignment({}, set(), [])
    shapes = ShapeIndex(files)
    views = ShapeIndex(other_files)
    matched = [_match(source, shapes, views) for source in lists]
    usable = [each for each in matched if each.source.is_certain or 2 * len(each.missing) < len(each.source.entries)]
    groups = _variants(usable, shapes)
    chosen = groups[choose(groups)] if len(groups) > 1 else usable
    splits: dict[int, str] = {}
    filled = {split for each in chosen for split, _ in each.source.entries}
    twice = 0
    for each in chosen:
        _require_usable(root, each, filled)
        for shape, split in each.pairs:
            both = {splits.get(shape, split), split}
            twice += "train" in both and len(both) > 1
            splits[shape] = max(both, key=("", "train", "val", "test").index)
    if twice:
        log.warning(f"{root}: {twice:,} shapes are listed both for training and for scoring. They are not trained on.")
    return Assignment(splits, filled - {""}, [each.source.file for each in chosen])
