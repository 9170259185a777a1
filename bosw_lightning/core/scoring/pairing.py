"""Finds each output's target: by name for files, and by order for arrays."""

import re
from collections import Counter

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import BoswError, log


def _is_ordered(clouds: CloudSet) -> bool:
    return all(entry.name.endswith("]") for entry in clouds.entries) and clouds.layout != "manifest"


def _by_name(outputs: CloudSet, targets: CloudSet) -> list[tuple[int, int]]:
    """By the whole name; what is left by its path without the extension, and then by ever less of its end."""
    names = [dict(enumerate(entry.name for entry in clouds.entries)) for clouds in (outputs, targets)]
    pairs = []
    for depth in (None, *range(max(name.count("/") for own in names for name in own.values()) + 1, 0, -1)):
        keys = [{at: name if depth is None else _ending(name, depth) for at, name in own.items()} for own in names]
        counts = [Counter(own.values()) for own in keys]
        known = {key: at for at, key in keys[1].items() if counts[0][key] == counts[1][key] == 1}
        for at, key in keys[0].items():
            if key in known and _may_pair(outputs, at, targets, known[key]):
                pairs.append((at, known[key]))
                del names[0][at], names[1][known[key]]
    for clouds, other, left in ((outputs, targets, names[0]), (targets, outputs, names[1])):
        if left and pairs:
            listed = ", ".join(list(left.values())[:5]) + (", ..." if len(left) > 5 else "")
            log.warning(
                f"{len(left):,} of {clouds.source} have no partner in {other.source}, and are not scored: {listed}"
            )
    return sorted(pairs)


def _ending(name: str, depth: int) -> str:
    return "/".join(
        re.sub(r"\.\w+(?:\[(.*)\])?$", lambda end: f"_{end[1]}" if end[1] else "", name).casefold().split("/")[-depth:]
    )


def _may_pair(outputs: CloudSet, output: int, targets: CloudSet, target: int) -> bool:
    """Not across two classes or two splits that both sides know."""
    a, b = outputs.entries[output], targets.entries[target]
    labels_differ = a.label and b.label and a.label != b.label
    is_other_class = labels_differ and any(a.label == entry.label for entry in targets.entries)
    return not is_other_class and (a.split == b.split or not (a.split and b.split))


def pair_up(outputs: CloudSet, targets: CloudSet) -> tuple[list[tuple[int, int]], str]:
    """The indices of each pair, and a sentence that says how they were found."""
    if len(outputs) == len(targets) == 1 and "file" in (outputs.layout, targets.layout):
        return [(0, 0)], ""
    has_order = _is_ordered(outputs) or _is_ordered(targets)
    if not (_is_ordered(outputs) and _is_ordered(targets)) and (pairs := _by_name(outputs, targets)):
        return pairs, "Shapes were paired by name. "
    if not has_order:
        raise BoswError(
            f"no shape of {outputs.source}, such as {outputs.entries[0].name}, has a partner of its name in "
            f"{targets.source}, such as {targets.entries[0].name}. Name them alike; or for a generator, add --unpaired."
        )
    if len(outputs) != len(targets):
        raise BoswError(
            f"{outputs.source} holds {len(outputs):,} clouds and {targets.source} holds {len(targets):,}, so some "
            "have no partner. Arrays pair up by order: pick the targets with --split. For a generator, add --unpaired."
        )
    for clouds in (outputs, targets):
        names = [] if _is_ordered(clouds) or clouds.layout == "manifest" else [entry.name for entry in clouds.entries]
        numbered = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
        if sorted(range(len(names)), key=names.__getitem__) != sorted(range(len(names)), key=numbered.__getitem__):
            raise BoswError(
                f"an array pairs up by order, and the order of the files in {clouds.source} is unclear, since 10 sorts "
                "before 2. List them in a manifest, in the array's order."
            )
    return [(at, at) for at in range(len(outputs))], "Shapes were paired by order. "
