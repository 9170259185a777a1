"""Finds each target's output. Names pair only when they agree, and never fall back to the order."""

import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from bosw_lightning.core.datasets.listing import suffix_of
from bosw_lightning.core.datasets.synsets import class_name
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.read import CLOUD_SUFFIXES

from .sides import Side

_NAMED = 5
_NAMED_BY_FOLDER = re.compile(r"/(pointcloud|models/model_normalized)$")  # Occupancy Networks, and ShapeNet

Name = tuple[str, ...]  # folders, and a stem


class Pairing(NamedTuple):
    """``outputs`` maps the index of a target to that of its output. ``rule`` is name or order."""

    outputs: dict[int, int]
    rule: str


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (", ..." if len(names) > _NAMED else "")


def _name_of(path: str) -> Name:
    """Without the format. ``a.h5[7]`` is spelt as the file that is made of it, ``a_7``."""
    path = unicodedata.normalize("NFC", path).casefold().replace("\\", "/")
    stem, row = re.fullmatch(r"(.*?)(?:\[([^][]*)\])?", path, re.DOTALL).groups()  # type: ignore[union-attr]
    if suffix_of(stem) in CLOUD_SUFFIXES:
        stem = stem.rpartition(".")[0]
    *folders, last = _NAMED_BY_FOLDER.sub("", f"{stem}_{row}" if row else stem).split("/")
    return (*map(class_name, folders), last)


def _is_stack(side: Side) -> bool:
    return side.layout != "manifest" and all(member.name.endswith("]") for member in side.entries)


def _has_aliases(side: Side) -> bool:
    return all(member.alias for member in side.entries)


def _spellings(side: Side, other: Side) -> list[list[Name]]:
    """The names that an array holds, and those of the listing. Two arrays' row numbers do not overrule their names."""
    listed = [_name_of(member.name) for member in side.entries]
    if not _has_aliases(side):
        return [listed]
    aliases = [_name_of(member.alias) for member in side.entries]
    return [aliases] if _is_stack(other) and other.layout != "prepared" else [aliases, listed]


def _by_folder(names: list[Name]) -> list[Name]:
    """Without the end that all share, as in ``7/mesh`` and ``8/mesh``."""
    shared = len(os.path.commonprefix([name[::-1] for name in names])) if len(names) > 1 else 1  # type: ignore[type-var]
    return [name[: max(1, len(name) - shared)] for name in names]


def _shortenings(short: dict[int, Name], long: dict[int, Name]) -> set[tuple[int, int]]:
    """The pairs in which the first name is the second, perhaps with some folders left out."""
    with_part = defaultdict(list)
    for index, name in long.items():
        for part in set(name):
            with_part[name[-1], part].append(index)
    pairs = set()
    for index, name in short.items():
        for other in min((with_part[name[-1], part] for part in name), key=len):
            folders = iter(long[other][:-1])
            if all(folder in folders for folder in name[:-1]):
                pairs.add((index, other))
    return pairs


def _agreeing(output_names: list[Name], target_names: list[Name]) -> set[tuple[int, int]]:
    """Each target with each output that could be its own. Equal names come first."""
    if output_names == target_names:
        return {(index, index) for index in range(len(target_names))}
    equal = set(output_names) & set(target_names)
    outputs_of = defaultdict(list)
    for output, name in enumerate(output_names):
        outputs_of[name].append(output)
    pairs = {(target, output) for target, name in enumerate(target_names) for output in outputs_of[name][:2]}
    outputs = {index: name for index, name in enumerate(output_names) if name not in equal}
    targets = {index: name for index, name in enumerate(target_names) if name not in equal}
    return pairs | _shortenings(targets, outputs) | {pair[::-1] for pair in _shortenings(outputs, targets)}


def _by_name(outputs: Side, targets: Side) -> dict[int, int]:
    readings = []
    for first, second in itertools.product(_spellings(outputs, targets), _spellings(targets, outputs)):
        readings += [(first, second), (first, _by_folder(second)), (_by_folder(first), second)]
    pairs = sorted(next(filter(None, itertools.starmap(_agreeing, readings)), ()))
    for side_number, (side, other) in enumerate(((targets, outputs), (outputs, targets))):
        partners: dict[int, int] = {}
        for pair in pairs:
            if (earlier := partners.setdefault(pair[side_number], pair[1 - side_number])) != pair[1 - side_number]:
                shapes = side.entries[pair[side_number]], other.entries[earlier], other.entries[pair[1 - side_number]]
                names = [shape.alias or shape.name for shape in shapes]
                raise BoswError(
                    f"{names[0]} of {side.source} could pair with {names[1]} or with {names[2]} of {other.source}. "
                    f"Give both sides the same names and folders, or add {option('pair_by')} order."
                )
    return dict(pairs)


def _by_order(outputs: Side, targets: Side) -> Pairing:
    if len(outputs) != len(targets):
        raise BoswError(
            f"{outputs.source} holds {len(outputs):,} clouds and {targets.source} holds {len(targets):,}, so some have "
            f"no partner by order. Pick the targets with {option('split')}. For a generator, add {option('unpaired')}."
        )
    return Pairing(dict(zip(targets.order(), outputs.order())), "order")


def _is_one_list(side: Side) -> bool:
    """Whether it has no names, and its files come in one order however they are sorted."""
    is_nameless = side.layout == "file" or (_is_stack(side) and not _has_aliases(side))
    return is_nameless and side.order() == list(range(len(side)))


def _file_count(side: Side) -> int:
    return len({member.name.rpartition("[")[0] for member in side.entries})


def pair_up(outputs: Side, targets: Side, rule: str | None) -> Pairing:
    has_only_order = _is_one_list(outputs) and _is_one_list(targets) and 1 in map(_file_count, (outputs, targets))
    if rule == "order" or (rule is None and has_only_order):
        return _by_order(outputs, targets)
    if pairs := _by_name(outputs, targets):
        return Pairing(pairs, "name")
    output, target = (side.entries[0].alias or side.entries[0].name for side in (outputs, targets))
    raise BoswError(
        f"no shape of {outputs.source}, such as {output}, has a partner of its name in {targets.source}, such as "
        f"{target}. Name them alike, or add {option('pair_by')} order if both are in one order. "
        f"For a generator, add {option('unpaired')}."
    )
