"""Sorts a folder's files by the layouts that ``layouts.toml`` declares."""

import functools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

SYNSET = r"0\d{7}"
COPY = "a second copy in another format"
_NOTHING = "(?!)"  # a pattern that never matches
Matches = dict[str, dict[str, str]]  # files, with the groups of the pattern that they match


class Layout(NamedTuple):
    name: str
    shapes: str = "."
    views: str = _NOTHING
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


def _matches(above: str, pattern: str, files: Iterable[str]) -> Matches:
    """A pattern sees what is ``above`` the files too, as in ``/ModelNet10/bed/train/bed_0001.off``."""
    search = re.compile(pattern, re.IGNORECASE).search
    return {file: match.groupdict("") for file in files if (match := search(above + file))}


def _companions(above: str, layout: Layout, shapes: Matches, rest: list[str]) -> dict[str, str]:
    """The files among the ``rest`` that the layout accounts for, each with the first reason that fits."""
    stems = set(map(without_format, shapes))
    reasons = {file: COPY for file in rest if without_format(file) in stems}
    for reason, pattern in layout.companions.items():
        for file in _matches(above, pattern, rest):
            reasons.setdefault(file, reason)
    return reasons


def _roles_in(layout: Layout, above: str, files: list[str], others: list[str]) -> Roles | None:
    """None unless the layout's shapes outnumber the files that it cannot account for."""
    shapes = _matches(above, layout.shapes, files)
    if not shapes:
        return None
    views = _matches(above, layout.views, (file for file in files + others if file not in shapes))
    rest = [file for file in files if file not in shapes and file not in views]
    companions = _companions(above, layout, shapes, rest)
    strangers = [file for file in rest if file not in companions]
    is_named_by_chance = layout.views != _NOTHING and not views and not layout.up_axis
    if len(shapes) <= len(strangers) or is_named_by_chance:
        return None
    if layout.is_open:
        return Roles(
            layout, {file: shapes.get(file, {}) for file in files if file not in companions}, views, companions
        )
    return Roles(layout, shapes, views, dict.fromkeys(strangers, "not a shape of this layout") | companions)


def roles_of(root: Path, files: list[str], others: list[str]) -> Roles:
    """The shapes are among ``files``. Their views may also be among the ``others``, which the user has left out."""
    above = f"/{root.resolve().name}/"
    for layout in _layouts():
        if roles := _roles_in(layout, above, files, others):
            return roles
    return Roles(Layout("folder", up_axis=""), {file: {} for file in files}, {}, {})
