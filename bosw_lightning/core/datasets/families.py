"""The one rule for a folder of no known layout: it must hold one family of files, or else the user picks one.

Several families show as files that pair up: their paths differ in one part, such as ``scan_7/coord`` and
``scan_7/color``, or ``cars/7`` and ``boxes/7``. Classes whose files are merely numbered alike pair up too, so the form
of the files then decides.
"""

import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io import ReadOptions, read_shape
from bosw_lightning.core.io.options import OpenQuestion
from bosw_lightning.core.io.read import CLOUD_SUFFIXES

from .forms import NO_SHAPE, Form, form_of, may_be_notes
from .layouts import COPY, without_format
from .prepare import is_picked
from .splits import folder_split

_NUMBER = re.compile(r"(?<![a-z])(?=[a-f]*\d)[\da-f]{8,}(?![a-z])|\d+")
_MOST_ROLES = 64
_LOOKED_AT = 4  # files of a role, whose content stands for all
_MOST_FILES = 0.8  # as a share
_SAME_BOX = 0.1  # of its longest side, by which two samples of one shape may differ

Families = dict[str, list[str]]  # files, by a glob that picks them
Roles = dict[str, dict[str, str]]  # for each role that files may have, its files by the rest of their paths


def pattern_of(text: str) -> str:
    return _NUMBER.sub("*", text.lower())


def _is_numbering(texts: Iterable[str]) -> bool:
    """Whether these differ only in numbers, or in a letter or two."""
    patterns = {pattern_of(text.rsplit(".", 1)[0]) for text in texts}
    return len({re.sub(r"(?<![a-z])[a-z]{1,2}(?![a-z])", "*", pattern) for pattern in patterns}) == 1


def _by_last_word(files: list[str]) -> Roles:
    """As in ``mug.ply`` and ``mug_noisy.ply``, where the first has the empty role. Most files must have a partner."""
    stems = {file: file.rpartition(".")[0] for file in files}
    ends = {file: re.fullmatch(r"(.*[^/])[-_. ]([a-z]{2,})", stem, re.I) for file, stem in stems.items()}
    starts = {end[1] for end in ends.values() if end}
    roles: Roles = defaultdict(dict)
    for file, end in ends.items():
        if stems[file] in starts:
            roles[""][stems[file]] = file
        elif end and not folder_split(end[2]):
            roles[f"*{file[end.end(1) :]}"][end[1]] = file
    partnered = sum(map(len, _paired(roles).values()))
    return roles if partnered >= _MOST_FILES * len(files) else {}


def _by_name(files: list[str]) -> Roles:
    """``7/cloud_3.ply`` has the role ``cloud_*.ply``, and the rest is ``7/3``."""
    roles: Roles = defaultdict(dict)
    for file in files:
        *folders, name = file.split("/")
        numbers = _NUMBER.findall(name.lower().rpartition(".")[0])
        roles[pattern_of(name)]["/".join(folders + numbers)] = file
    return roles


def _by_folder(files: list[str], depth: int) -> Roles:
    """At depth 0, ``noisy/mug_noisy.ply`` has the role ``noisy/*``, and the rest is ``mug_``."""
    roles: Roles = defaultdict(dict)
    for file in files:
        parts = file.split("/")
        if depth >= len(parts) - 1 or folder_split(parts[depth]):
            continue
        folder = parts.pop(depth)
        rest = "/".join(parts).rpartition(".")[0]
        if len(folder) > 2 and not folder.isdigit():
            rest = rest.replace(folder, "")
        roles[f"{folder}/*"][rest] = file
    return roles


def _cuts(files: list[str]) -> Iterator[tuple[bool, Roles]]:
    """Each way to cut a role out of the paths, and whether it cuts the file's name."""
    yield True, _by_name(files)
    yield True, _by_last_word(files)
    for depth in range(max(file.count("/") for file in files)):
        yield False, _by_folder(files, depth)


def _paired(roles: Roles) -> Roles:
    """The roles of which most files, and at least two, have a partner in another."""
    counts = Counter(rest for members in roles.values() for rest in members)
    partnered = {role: sum(counts[rest] > 1 for rest in members) for role, members in roles.items()}
    kept = {role: members for role, members in roles.items() if partnered[role] >= max(2, len(members) / 2)}
    if candidates := [role for role in roles if partnered[role] >= 2]:
        largest = max(candidates, key=lambda role: len(roles[role]))
        kept[largest] = roles[largest]
    return kept if 1 < len(kept) <= _MOST_ROLES else {}


def _are_classes(roles: Roles, by_name: bool) -> bool:
    """Whether roles only number their shapes alike, as chair_1 and table_1, or a/0 and b/0, do.

    Folders that hold split folders, as a/train and b/train, are classes whatever their files are called.
    """
    counts = Counter(rest for members in roles.values() for rest in members)
    shared_paths = [rest.split("/") for rest in counts if counts[rest] > 1]
    shared = {"/".join(part for part in parts if not folder_split(part)) for parts in shared_paths}
    if not by_name:
        return _is_numbering(shared) or _hold_splits(roles)
    stems = [role.rpartition(".")[0] for role in roles]
    is_prefixed = all(stem.endswith("*") for stem in stems) and not set(stems) & {stem[:-2] for stem in stems}
    return is_prefixed or _is_numbering(roles) or len(shared) == 1


def _hold_splits(roles: Roles) -> bool:
    """Whether every file lies right in a split folder, and that right in its role's."""
    ends = ((role, ["", "", *file.split("/")][-3:-1]) for role, members in roles.items() for file in members.values())
    return all(role == f"{above}/*" and folder_split(folder) for role, (above, folder) in ends)


def _points_in(path: Path) -> np.ndarray | None:
    try:
        return read_shape(path).points
    except BoswError:
        return None


def _are_versions(root: Path, roles: Roles, may_be_equal: bool) -> bool:
    """Whether partners show one object: their means and spreads are far nearer to each other's than to any others.

    Classes whose points are all equal differ in something else, such as colour.
    """
    first, second, *_ = sorted(roles.values(), key=len, reverse=True)
    rests = sorted(first.keys() & second.keys())[:_LOOKED_AT]
    clouds = [_points_in(root / members[rest]) for members in (first, second) for rest in rests]
    moments = [np.append(cloud.mean(0), cloud.std(0)) for cloud in clouds if cloud is not None and cloud.shape[1] == 3]
    if len(rests) < 3 or len(moments) < len(clouds):
        return False
    firsts, seconds = np.split(np.array(moments), 2)
    apart = np.linalg.norm(firsts[:, None] - seconds, axis=2)
    if not may_be_equal and not apart.diagonal().any():
        return False
    return bool(apart.diagonal().max() < np.median(apart[~np.eye(len(rests), dtype=bool)]) / 4)


def _resolutions(root: Path, files: list[str]) -> Families:
    """Files whose paths state their number of points, as 1024/mug.ply and mug_2048.ply do, by that number."""
    files_with = defaultdict(list)
    for file in files:
        for number in set(re.findall(r"(?<!\d)[1-9]\d{2,7}(?!\d)", file)):
            files_with[number].append(file)
    common = [number for number, members in files_with.items() if len(members) >= max(2, len(files) / 16)]
    families = {}
    for number in common[:_MOST_ROLES] if len(common) > 1 else ():
        members = files_with[number]
        points = _points_in(root / members[-1])
        if points is not None and len(points) == int(number):
            before, after = re.findall(rf"(\D?){number}(\D)", members[-1])[-1]
            families[f"{before.strip('/')}{number}{after}*"] = members
    objects = [{re.sub(r"\d+", "", file) for file in members} for members in families.values()]
    return families if len(objects) > 1 and objects[0] & objects[1] else {}


def _recurring_folders(folders: Iterable[str]) -> dict[str, set[str]]:
    """The names that folders in several places have, each with those places. Splits and numbers do not count."""
    parents_of = defaultdict(set)
    for folder in folders:
        parent, _, name = folder.rpartition("/")
        parent_name = parent.rpartition("/")[2]
        if parent and not name.isdigit() and not folder_split(name) and not folder_split(parent_name):
            parents_of[name].add(parent)
    return {name: parents for name, parents in parents_of.items() if len(parents) > 1}


def _nested(files: list[str]) -> Families:
    """A folder that recurs beside the shapes' own files, as ``parts`` does in ``7/model.obj`` and ``7/parts/1.obj``.

    Folders that recur side by side count too if one has a single file each time, as ``7/whole`` beside ``7/parts``.
    """
    file_counts = Counter(file.rpartition("/")[0] for file in files)
    recurring = _recurring_folders(file_counts)
    for name, parents in recurring.items():
        siblings = [other for other, its_parents in recurring.items() if other != name and its_parents & parents]
        is_beside_files = sum(parent in file_counts for parent in parents) > 1
        has_one_each = all(file_counts[f"{parent}/{name}"] == 1 for parent in parents)
        if is_beside_files or (has_one_each and siblings):
            return {f"{role}/*": [file for file in files if f"/{role}/" in file] for role in (name, *siblings)}
    return {}


def _offer(files: list[str], members: list[str], glob: str, all_globs: list[str]) -> str:
    """The flags that pick just these members, or come nearest to it. Files of no family have no ``glob``."""
    names = sorted({pattern_of(file.rpartition("/")[2]) for file in members})[:8]
    numbered = [name.replace("*.", "*[0-9].") for name in names]
    tries = [("include", [glob]), ("include", [f"*{glob}"])] if glob else []
    tries += [("include", names), ("include", numbered), ("exclude", all_globs)]

    def picks_them(flag: str, globs: list[str]) -> bool:
        return {file for file in files if is_picked(file, globs) == (flag == "include")} == set(members)

    flag, globs = next((attempt for attempt in tries if picks_them(*attempt)), tries[0])
    return " ".join(f"{option(f'data.{flag}')} '{shlex.quote(f'*{each}')[2:]}" for each in globs)


def _question(root: Path, files: list[str], families: Families) -> BoswError:
    named = {file for members in families.values() for file in members}
    groups = families | {"": [file for file in files if file not in named]}
    offers = [
        f"{len(members):,} such as {members[0]}: {_offer(files, members, glob, list(families))}"
        for glob, members in sorted(groups.items(), key=lambda group: -len(group[1]))[:12]
        if members
    ]
    return BoswError(
        f"{root} holds several families of files that could be the shapes. Pick one: {'; '.join(offers)}. "
        "Give several to take them all, or list the shapes in a manifest."
    )


def _fill_one_box(root: Path, *pair: str) -> bool:
    a, b = (_points_in(root / file) for file in pair)
    if a is None or b is None or a.shape[1] != b.shape[1]:
        return False
    gaps = np.abs([a.min(0) - b.min(0), a.max(0) - b.max(0)])
    return bool(gaps.max() <= _SAME_BOX * np.ptp(a, axis=0).max())


def _second_copies(root: Path, files: list[str]) -> list[str]:
    """Files of one name are copies if the whole folder comes in such pairs, or if their points fill the same box."""
    namesakes = defaultdict(list)
    for file in files:
        rank = CLOUD_SUFFIXES.index(file[file.rfind(".") :].lower())
        namesakes[without_format(file)].append((rank, file))
    twins_of_formats = defaultdict(list)
    for (rank, first), *others in map(sorted, namesakes.values()):
        for other_rank, other in others:
            if other_rank != rank:
                twins_of_formats[rank, other_rank].append((first, other))

    copies = []
    for twins in twins_of_formats.values():
        is_habit = len(twins) > 1 and 2 * len(twins) > len(namesakes)
        copies += [second for first, second in twins if is_habit or _fill_one_box(root, first, second)]
    return copies


def require_one_format(root: Path, files: list[str]) -> None:
    """Two files of one stem may well hold other points, such as a method's input and its output."""
    first_of: dict[tuple[str, ...], str] = {}
    for file in files:
        if (first := first_of.setdefault(without_format(file), file)) != file:
            globs = (shlex.quote(f"{root.as_posix()}/*{Path(name).suffix}") for name in (file, first))
            fixes = ", or ".join(f"{option('data.exclude')} {glob}" for glob in globs)
            raise OpenQuestion(f"{root} holds both {first} and {file}, and either could be meant. Add {fixes}.")


def _form_of_group(root: Path, files: Iterable[str], options: ReadOptions) -> Form | None:
    """Judged by three of the files. If any of them is a shape, the group is."""
    files = list(files)
    forms = [form_of(root / file, options) for file in files[:: math.ceil(len(files) / 3)]]
    return Form.SHAPE if Form.SHAPE in forms else forms[0]


def _like_named(root: Path, files: list[str], options: ReadOptions) -> dict[Form | None, Families]:
    """The larger groups of files whose paths differ only in numbers, by their form. A lone group is not looked at."""
    groups = defaultdict(list)
    for file in files:
        groups[pattern_of(file)].append(file)
    by_form: dict[Form | None, Families] = defaultdict(dict)
    for pattern, members in sorted(groups.items(), key=lambda group: -len(group[1]))[:_MOST_ROLES]:
        if len(groups) > 1 and len(members) > 1:
            by_form[_form_of_group(root, members, options)][pattern] = members
    return by_form


def passed_over_in(root: Path, files: list[str], options: ReadOptions) -> dict[str, str]:
    """The files that cannot be shapes or are copies, with the reason."""
    idle = {file for members in _like_named(root, files, options)[None].values() for file in members}
    idle |= {file for file in files if may_be_notes(file) and not form_of(root / file, options)}
    why = dict.fromkeys(idle, NO_SHAPE) if len(idle) < len(files) else {}
    return why | dict.fromkeys(_second_copies(root, [file for file in files if file not in why]), COPY)


def require_one_family(root: Path, files: list[str], options: ReadOptions) -> None:
    """A table of objects and their versions can be cut either way. The question offers the versions."""
    if resolutions := _resolutions(root, files):
        raise _question(root, files, resolutions)

    candidates = [nested] if (nested := _nested(files)) else []
    for by_name, roles in _cuts(files):
        forms = {role: _form_of_group(root, members.values(), options) for role, members in _paired(roles).items()}
        paired = {role: roles[role] for role, form in forms.items() if form}
        if len(paired) < 2:
            continue
        families = {role: list(members.values()) for role, members in paired.items() if role}
        are_classes = _are_classes(paired, by_name)
        may_be_versions = not are_classes or (not by_name and _hold_splits(paired))
        if may_be_versions and _are_versions(root, paired, may_be_equal=not are_classes):
            raise _question(root, files, families)
        if not are_classes or len({forms[role] for role in paired}) > 1:
            candidates.append(families)

    by_form = _like_named(root, files, options)
    if by_form[Form.SHAPE] and by_form[Form.FEW_POINTS]:
        candidates.append(by_form[Form.FEW_POINTS])
    if candidates:
        raise _question(root, files, min(candidates, key=_unlikeliness))


def _unlikeliness(families: Families) -> tuple[bool, bool, int]:
    """What is numbered is more likely to be objects than versions, and there are usually more objects."""
    return len(families) > 1 and _is_numbering(families), len(families) == 1, len(families)
