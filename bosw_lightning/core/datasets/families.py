"""The one rule for a folder of no known layout: it must hold one family of files, or else the user picks one.

Several families show as files that pair up: their paths differ in one part, such as ``scan_7/coord`` and
``scan_7/color``, or ``cars/7`` and ``boxes/7``. Classes whose files are merely numbered alike pair up too, so the form
of the files then decides.
"""

import fnmatch
import functools
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io import ReadOptions, Shape, read_shape
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.options import NoShape
from bosw_lightning.core.io.read import TEXT_SUFFIXES

from .layouts import COPY, without_format
from .splits import folder_split, words_of

_NOTES = re.compile(
    r"(read_?me|licen[cs]e|copying|notes?|file_?list|taxonomy|metadata.*|.*_names|classes|categor(y|ies)|labels?|all"
    r"|calib\w*|poses?|times\w*|cameras?|(in|ex)trinsics?|trajectory|odometry|oxts)\.(txt|csv|np[yz])",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"(?<![a-z])(?=[a-f]*\d)[\da-f]{8,}(?![a-z])|\d+")
NO_SHAPE = "no shape: notes, labels, a matrix or poses"
_FEW = 16  # points, as in a box or a skeleton
_MOST_ROLES = 64
_MOST_LOOKED_AT_BYTES = 1 << 24
Families = dict[str, list[str]]  # files, by a glob that picks them
Roles = dict[str, dict[str, str]]  # for each role that files may have, its files by the rest of their paths


@functools.lru_cache(64)
def _glob_test(globs: tuple[str, ...]) -> Callable[[str], object]:
    tidy = (glob.replace("\\", "/").replace("**/", "*").removeprefix("./").rstrip("/") for glob in globs)
    return re.compile(
        "|".join(f"(?:.*/)?{fnmatch.translate(glob + end)}" for glob in tidy for end in ("", "/*")), re.I
    ).match


def is_picked(file: str, globs: Sequence[str]) -> bool:
    """A glob may match the end of a file's path, or a folder on it. ``*`` crosses folders, and case does not count."""
    return bool(globs and _glob_test(tuple(globs))(file))


def require_shape(shape: Shape) -> None:
    """Refuse a camera's matrix, a rotation or a pose."""
    rows = shape.points
    if len(shape.triangles) or rows.shape not in ((3, 3), (3, 4), (4, 3), (4, 4)):
        return
    is_camera = rows[2, 2] == 1 and not rows[(1, 2, 2), (0, 0, 1)].any() and min(rows[0, 0], rows[1, 1]) > 1
    squares = rows[:3, :3] @ rows[:3, :3].T
    is_turn = np.allclose(squares, np.eye(3), atol=1e-3) and (
        len(rows) == 3 or not rows[3, :3].any() or rows[3, -1] == 1
    )
    if is_camera or is_turn or (rows.shape == (4, 4) and rows[3].tolist() == [0, 0, 0, 1]):
        raise NoShape("it holds a camera's matrix or a pose. Name a cloud.")


def form_of(path: Path, options: ReadOptions) -> str:
    """Empty for a file that cannot be a shape. A name never decides, but may confirm what the values suggest."""
    is_bare_numbers = path.suffix.lower() in (*TEXT_SUFFIXES, *ARRAY_SUFFIXES)
    if not is_bare_numbers or not path.is_file() or path.stat().st_size > _MOST_LOOKED_AT_BYTES:
        return "shape"
    is_note = _NOTES.fullmatch(path.name) or _NOTES.fullmatch(path.parent.name + path.suffix)
    try:
        require_shape(shape := read_shape(path, ReadOptions(columns="all", key=options.key, read_as=options.read_as)))
    except BoswError as error:
        return "" if is_note or isinstance(error, NoShape) else "shape"
    (count, columns), words = shape.points.shape, set(words_of(f"{path.parent.name} {path.stem}"))
    if (columns == 1 and options.columns != "all") or (is_note and (count <= 4 or columns not in (3, 4, 6, 9))):
        return ""
    is_ranged = shape.points.min() >= 0 and shape.points.max() <= 255
    if is_ranged and (not (shape.points % 1).any() or words & {"color", "colors", "colour", "colours", "rgb"}):
        return "colours"
    if words & {"normal", "normals", "nrm"} and np.allclose(np.linalg.norm(shape.points, axis=1), 1, atol=0.02):
        return "normals"
    return "a few points" if count <= _FEW else "shape"


def may_be_notes(file: str) -> bool:
    return bool(_NOTES.fullmatch(file.rpartition("/")[2]))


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
    return roles if sum(map(len, _paired(roles).values())) >= 0.8 * len(files) else {}


def _cuts(files: list[str]) -> Iterator[tuple[bool, Roles]]:
    """Each way to cut a role out of the paths, and whether it cuts the file's name."""
    paths = [(file, *file.split("/")) for file in files]
    by_name: Roles = defaultdict(dict)
    for file, *folders, name in paths:
        by_name[pattern_of(name)]["/".join([*folders, *_NUMBER.findall(name.lower().rpartition(".")[0])])] = file
    yield True, by_name
    yield True, _by_last_word(files)
    for depth in range(max(map(len, paths)) - 2):
        by_folder: Roles = defaultdict(dict)
        for file, *parts in paths:
            if depth < len(parts) - 1 and not folder_split(role := parts.pop(depth)):
                rest = "/".join(parts).rpartition(".")[0]
                by_folder[f"{role}/*"][rest.replace(role, "") if len(role) > 2 else rest] = file
        yield False, by_folder


def _paired(roles: Roles) -> Roles:
    """The roles of which most files, and at least two, have a partner in another."""
    counts = Counter(rest for own in roles.values() for rest in own)
    shared = {role: sum(counts[rest] > 1 for rest in own) for role, own in roles.items()}
    kept = {role: own for role, own in roles.items() if shared[role] >= max(2, len(own) / 2)}
    largest = max((roles[role] for role in roles if shared[role] >= 2), key=len, default={})
    kept |= {role: own for role, own in roles.items() if own is largest}
    return kept if 1 < len(kept) <= _MOST_ROLES else {}


def _are_classes(roles: Roles, by_name: bool) -> bool:
    """Whether roles of one form only number their shapes alike, as chair_1 and table_1, or a/0 and b/0, do."""
    counts = Counter(rest for own in roles.values() for rest in own)
    shared = {"/".join(p for p in rest.split("/") if not folder_split(p)) for rest in counts if counts[rest] > 1}
    if not by_name:
        return _is_numbering(shared)
    stems = [role.rpartition(".")[0] for role in roles]
    is_prefixed = all(stem.endswith("*") for stem in stems) and not set(stems) & {stem[:-2] for stem in stems}
    return is_prefixed or _is_numbering(roles) or len(shared) == 1


def _nested(files: list[str]) -> Families:
    """A folder that recurs beside the shapes' own files, as ``parts`` does in ``7/model.obj`` and ``7/parts/1.obj``."""
    folders = Counter(file.rpartition("/")[0] for file in files)
    inner = defaultdict(set)
    for folder in folders:
        parent, _, name = folder.rpartition("/")
        if parent and not folder_split(name) and not folder_split(parent.rpartition("/")[2]):
            inner[name].add(parent)
    recurring = {name: parents for name, parents in inner.items() if len(parents) > 1 and not name.isdigit()}
    for name, parents in recurring.items():
        beside = [other for other, own in recurring.items() if other != name and own & parents]
        has_one_each = all(folders[f"{parent}/{name}"] == 1 for parent in parents)
        if sum(parent in folders for parent in parents) > 1 or (has_one_each and beside):
            return {f"{own}/*": [file for file in files if f"/{own}/" in file] for own in (name, *beside)}
    return {}


def _question(root: Path, files: list[str], families: Families) -> BoswError:
    named = {file for own in families.values() for file in own}
    rest = [file for file in files if file not in named]
    offers = []
    for glob, own in sorted([*families.items(), ("", rest)], key=lambda item: -len(item[1])):
        names = sorted({pattern_of(file.rpartition("/")[2]) for file in own})[:8]
        numbered = [name.replace("*.", "*[0-9].") for name in names]
        tries = [("include", [glob]), ("include", names), ("include", numbered), ("exclude", list(families))]
        for flag, globs in tries if own else ():
            if {file for file in files if is_picked(file, globs) == (flag == "include")} == set(own):
                break
        else:
            flag, globs = tries[0 if glob else 1]
        quoted = " ".join(f"{option(f'data.{flag}')} '{shlex.quote(f'*{each}')[2:]}" for each in globs)
        offers += [f"{len(own):,} such as {own[0]}: {quoted}"] if own else []
    return BoswError(
        f"{root} holds several families of files that could be the shapes. Pick one: {'; '.join(offers[:12])}. "
        "Give several to take them all, or list the shapes in a manifest."
    )


def _second_copies(root: Path, files: list[str], order: Sequence[str]) -> list[str]:
    """Files of one name are copies if the whole folder comes in such pairs, or if their points fill the same box."""

    def are_alike(*pair: str) -> bool:
        try:
            a, b = (np.array([own.min(0), own.max(0)]) for own in (read_shape(root / file).points for file in pair))
        except BoswError:
            return False
        return a.shape == b.shape and np.abs(a - b).max() <= 0.1 * np.ptp(a, axis=0).max()

    groups = defaultdict(list)
    pairs: dict[tuple[int, int], list[tuple[str, str]]] = defaultdict(list)
    for file in files:
        groups[without_format(file)].append((order.index(file[file.rfind(".") :].lower()), file))
    for (rank, first), *others in map(sorted, groups.values()):
        for other_rank, other in others:
            pairs[rank, other_rank] += [(first, other)] if rank != other_rank else []
    habits = [kind for kind, twins in pairs.items() if len(twins) > 1 and 2 * len(twins) > len(groups)]
    return [b for kind, twins in pairs.items() for a, b in twins if kind in habits or are_alike(a, b)]


def passed_over_in(
    root: Path, files: list[str], options: ReadOptions, order: Sequence[str], asks: bool
) -> dict[str, str]:
    """The files that cannot be shapes or are copies, with the reason. With ``asks``, the rest must be one family."""

    def form(own: Iterable[str]) -> str:
        own = list(own)
        return max((form_of(root / file, options) for file in own[:: -(-len(own) // 3)]), key="shape".__eq__)

    by_pattern = defaultdict(list)
    for file in files:
        by_pattern[pattern_of(file)].append(file)
    large = sorted(by_pattern, key=lambda pattern: -len(by_pattern[pattern]))[:_MOST_ROLES]
    forms = {pattern: form(by_pattern[pattern]) for pattern in large if len(by_pattern) > 1 < len(by_pattern[pattern])}
    idle = [file for pattern, own in forms.items() if not own for file in by_pattern[pattern]]
    idle += [file for file in files if may_be_notes(file) and not form([file])]
    why = dict.fromkeys(idle, NO_SHAPE) if len(set(idle)) < len(files) else {}
    why |= dict.fromkeys(_second_copies(root, [file for file in files if file not in why], order), COPY)
    files = [file for file in files if file not in why]
    if not asks:
        return why
    found = [_nested(files)]
    for by_name, roles in _cuts(files):
        paired = _paired(roles)
        kinds = {role: form(own.values()) for role, own in paired.items()}
        paired = {role: own for role, own in paired.items() if kinds[role]}
        if len(paired) > 1 and (len({kinds[role] for role in paired}) > 1 or not _are_classes(paired, by_name)):
            found.append({role: list(own.values()) for role, own in paired.items() if role})
    if set(forms.values()) >= {"shape", "a few points"}:
        found.append({pattern: by_pattern[pattern] for pattern, own in forms.items() if own == "a few points"})
    if found := [families for families in found if families]:
        raise _question(root, files, min(found, key=lambda own: (_is_numbering(own) and len(own) > 1, len(own) == 1)))
    return why
