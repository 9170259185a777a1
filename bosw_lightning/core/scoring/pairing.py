"""Finds each target's output: by name for files and for arrays that hold names, and else by order."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from bosw_lightning.core.datasets.cloudset import CloudSet, Entry
from bosw_lightning.core.datasets.listing import suffix_of
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.read import CLOUD_SUFFIXES

_NAMED = 5


class Pairing(NamedTuple):
    """``outputs`` maps the index of a target to that of its output. ``rule`` is a sentence for the report."""

    outputs: dict[int, int]
    rule: str


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (", ..." if len(names) > _NAMED else "")


def _is_array(clouds: CloudSet) -> bool:
    return clouds.layout != "manifest" and all(entry.name.endswith("]") for entry in clouds.entries)


def _spellings(clouds: CloudSet) -> list[list[str]]:
    """The shapes' names: as an array holds them, if it has one for each, and as they are listed."""
    aliases = [entry.alias for entry in clouds.entries]
    names = [entry.name for entry in clouds.entries]
    return [aliases, names] if all(aliases) and len(set(aliases)) == len(aliases) else [names]


def _ending(name: str, depth: int) -> str:
    """The last parts of a path, without the format. ``a.h5[7]`` is spelt as the file that is made of it, ``a_7``."""
    stem, row = re.fullmatch(r"(.*?)(?:\[([^][]*)\])?", name.casefold().replace("\\", "/"), re.DOTALL).groups()  # type: ignore[union-attr]
    if suffix_of(stem) in CLOUD_SUFFIXES:
        stem = stem.rpartition(".")[0]
    return "/".join((f"{stem}_{row}" if row else stem).split("/")[-depth:])


def _may_pair(output: Entry, target: Entry, target_classes: Collection[str]) -> bool:
    """Not across two classes or two splits that both sides know."""
    is_other_class = output.label != target.label and target.label and output.label in target_classes
    is_other_split = output.split != target.split and output.split and target.split
    return not (is_other_class or is_other_split)


def _unique(names: dict[int, str], depth: int | None) -> dict[str, int]:
    keys = {index: name if depth is None else _ending(name, depth) for index, name in names.items()}
    counts = Counter(keys.values())
    return {key: index for index, key in keys.items() if counts[key] == 1}


def _by_name(outputs: CloudSet, output_names: list[str], targets: CloudSet, target_names: list[str]) -> dict[int, int]:
    """By the whole name; what is left by its path without the extension, and then by ever less of its end."""
    open_outputs = dict(enumerate(output_names))
    open_targets = dict(enumerate(target_names))
    classes = targets.classes()
    deepest = 1 + max(name.count("/") for name in output_names + target_names)
    found = {}
    for depth in (None, *range(deepest, 0, -1)):
        target_of = _unique(open_targets, depth)
        for key, output in _unique(open_outputs, depth).items():
            if key in target_of and _may_pair(outputs.entries[output], targets.entries[target_of[key]], classes):
                found[target_of[key]] = output
                del open_outputs[output], open_targets[target_of[key]]
    return found


def _require_clear_order(clouds: CloudSet) -> None:
    if _is_array(clouds) or clouds.layout == "manifest":
        return
    names = [entry.name for entry in clouds.entries]
    if sorted(names) != sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)):
        raise BoswError(
            f"an array pairs up by order, and the order of the files in {clouds.source} is unclear, since 10 sorts "
            "before 2. List them in a manifest, in the array's order."
        )


def pair_up(outputs: CloudSet, targets: CloudSet) -> Pairing:
    if len(outputs) == len(targets) == 1 and "file" in (outputs.layout, targets.layout):
        return Pairing({0: 0}, "")
    spellings = list(itertools.product(_spellings(outputs), _spellings(targets)))
    if _is_array(outputs) and _is_array(targets):  # their rows' numbers are no names
        spellings = spellings[:1] if len(spellings) == 4 else []
    for output_names, target_names in spellings:
        if found := _by_name(outputs, output_names, targets, target_names):
            return Pairing(found, "Shapes were paired by name.")

    for_generators = f"For a generator, add {option('unpaired')}."
    if not (_is_array(outputs) or _is_array(targets)):
        raise BoswError(
            f"no shape of {outputs.source}, such as {outputs.entries[0].name}, has a partner of its name in "
            f"{targets.source}, such as {targets.entries[0].name}. Name them alike. {for_generators}"
        )
    if len(outputs) != len(targets):
        raise BoswError(
            f"{outputs.source} holds {len(outputs):,} clouds and {targets.source} holds {len(targets):,}, so some have "
            f"no partner. Arrays pair up by order: pick the targets with {option('split')}. {for_generators}"
        )
    _require_clear_order(outputs)
    _require_clear_order(targets)
    return Pairing({index: index for index in range(len(targets))}, "Shapes were paired by order.")
