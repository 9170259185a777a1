"""Sorts a folder's files by the layouts that ``layouts.toml`` declares."""

import functools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

SYNSET = r"0\d{7}"
COPY = "a second copy in another format"
Matches = dict[str, dict[str, str]]  # files, with the groups of the pattern that they match


class Layout(NamedTuple):
    name: str
    shapes: str = "."
    views: str = "(?!)"
    companions: dict[str, str] = {}
    up_axis: str = "y"
    key: str | None = None
    has_classes: bool = True
    has_shards: bool = False
    is_open: bool = False
    usual_variant: str = ""


class Roles(NamedTuple):
    layout: Layout
    shapes: Matches
    views: Matches
    passed_over: dict[str, str]  # with the reason


@functools.cache
def _layouts() -> list[Layout]:
    text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8").replace("SYNSET", SYNSET)
    return [Layout(name, **fields) for name, fields in tomllib.loads(text).items()]


def without_format(file: str) -> tuple[str, ...]:
    """What two copies of a shape share, whether they lie side by side or in folders named after their formats."""
    stem, _, suffix = file.rpartition(".")
    return tuple(part for part in stem.split("/") if part.lower().removesuffix("s") != suffix.lower().removesuffix("s"))


def roles_of(root: Path, files: list[str], others: list[str]) -> Roles:
    """The shapes are among ``files``. Their views may also be among the ``others``, which the user has left out."""
    above = f"/{root.resolve().name}/"

    def matches(pattern: str, among: Iterable[str]) -> Matches:
        search = re.compile(pattern, re.IGNORECASE).search
        return {file: found.groupdict("") for file in among if (found := search(above + file))}

    for layout in _layouts():
        if not (shapes := matches(layout.shapes, files)):
            continue
        views = matches(layout.views, (file for file in files + others if file not in shapes))
        rest = [file for file in files if file not in shapes and file not in views]
        stems = set(map(without_format, shapes))
        why = {
            file: reason for reason, pattern in reversed(layout.companions.items()) for file in matches(pattern, rest)
        }
        why |= {file: COPY for file in rest if without_format(file) in stems}
        is_named_by_chance = layout.views != "(?!)" and not views and not layout.up_axis
        if len(shapes) > len(rest) - len(why) and not is_named_by_chance:
            if layout.is_open:
                return Roles(layout, {file: shapes.get(file, {}) for file in files if file not in why}, views, why)
            return Roles(layout, shapes, views, dict.fromkeys(rest, "not a shape of this layout") | why)
    return Roles(Layout("folder", up_axis=""), {file: {} for file in files}, {}, {})
