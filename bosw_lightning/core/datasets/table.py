"""The table of shapes, which is all that a layout produces; and the manifest, which is that table as a CSV."""

import csv
import os
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bosw_lightning.core.errors import BoswError, log, printable, unknown
from bosw_lightning.core.io.content import decode, naming
from bosw_lightning.core.storage import write_csv

from .catalogue import file_in
from .cloudset import CloudSet
from .layouts import Layout
from .splits import split_in
from .synsets import class_name

_SUFFIXES = (".csv", ".tsv", ".txt")
_COLUMNS = {"path": "path|file|file_?name|file_?path", "label": "label|class|category"}
_COLUMNS |= {"split": "split", "partial": "partial", "up_axis": "up_?axis"}
_TITLE_ROWS = 20


class Row(NamedTuple):
    """Paths are relative to the table's root. ``file.h5[7]`` is one cloud of a file that holds many."""

    path: str
    label: str = ""
    split: str = ""
    partial: tuple[str, ...] = ()
    rank: int = 0  # its place in the split lists


@dataclass
class Table:
    source: Path
    root: Path
    layout: Layout
    rows: list[Row]
    passed_over: dict[str, list[str]] = field(default_factory=dict)  # names, by the reason
    listed: bool = True  # whether lists gave the splits, so that a shard's name does not overrule them


def _column_of(cell: str) -> str:
    name = cell.strip().lower().replace(" ", "_")
    return next((column for column, names in _COLUMNS.items() if re.fullmatch(names, name)), "")


def _header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """Its line, its separator and its columns. A table with x and y is a cloud."""
    for number, line in enumerate(lines[:_TITLE_ROWS]):
        separator = max(",;\t|", key=line.count)
        cells = next(csv.reader([line[:10_000].lstrip("#")], delimiter=separator, skipinitialspace=True), [])
        if "path" in (columns := list(map(_column_of, cells))) and not {"x", "y"} <= {c.strip().lower() for c in cells}:
            return number, separator if len(cells) > 1 else "\n", columns
    return None


def is_manifest(path: Path) -> bool:
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return False
    with naming(path), path.open("rb") as file:
        return _header(decode(file.read(1 << 13)).split("\n")) is not None


def _escaped(name: str) -> str:
    """A file's name that a cell cannot hold as it is, such as one with a line break, with those characters as codes."""
    if printable(name) == name.strip() and "|" not in name:
        return name
    return "".join(c if c.isprintable() and c not in "\\| " else f"\\U{ord(c):08x}" for c in name)


def _file_of(cell: str, root: Path) -> str:
    """The name as it stands; or as Windows writes a path; or as :func:`_escaped` wrote it."""
    text = cell.strip()
    unescaped = re.sub(r"\\U(00(?:0[\da-f]|10)[\da-f]{4})", lambda code: chr(int(code[1], 16)), text)
    for spelling in (text, text.replace("\\", "/"), unescaped):
        name = os.path.expanduser(spelling).removeprefix("./")
        if os.path.isfile(root / name) or os.path.isfile(root / file_in(name)):
            return name
    raise BoswError(f"it names '{cell[:200]}', which is no file. Paths are relative to the manifest's folder.")


def _row(cells: dict[str, str], root: Path) -> Row:
    split = cells.get("split", "").lower()
    if split and not split_in([split]):
        raise unknown("split", split, ("train", "val", "test"))
    label = re.sub(r"^'(?=[-=+@])|(?<=\d)[.,]0+$", "", cells.get("label", ""))  # our guard against formulas; 3.0 for 3
    label = unicodedata.normalize("NFKC", label)
    views = tuple(_file_of(view, root) for view in cells.get("partial", "").split("|") if view.strip())
    return Row(_file_of(cells.get("path", ""), root), class_name(label), split_in([split]), views)


def _warn_of_like_labels(path: Path, labels: set[str]) -> None:
    """They stay apart, since a and A may well be two classes."""
    spellings: dict[str, str] = {}
    for label in sorted(labels):
        if (first := spellings.setdefault(label.casefold().rstrip("."), label)) != label:
            log.warning(f"{path}: '{first}' and '{label}' count as two classes. If they are one, spell them alike.")


def read_manifest(path: Path) -> Table:
    rows: dict[Row, int] = {}
    axes = set()
    splits = dict[str, str]()
    with naming(path):
        lines = decode(path.read_bytes()).split("\n")
        start, separator, columns = _header(lines) or (0, ",", [])
        if twice := [name for name in _COLUMNS if columns.count(name) > 1]:
            raise BoswError(f"two of its columns are its '{twice[0]}'. Rename or remove one.")
        reader = csv.reader(lines[start + 1 :], delimiter=separator.replace("\n", "\0"), skipinitialspace=True)
        for number, line in enumerate(reader, start + 2):
            cells = {name: cell.strip() for name, cell in zip(columns, line) if name}
            if not any(cells.values()) or line[0].startswith("#") or list(map(_column_of, line)) == columns:
                continue
            with naming(f"line {number}"):
                rows[row := _row(cells, path.parent)] = number
                if splits.setdefault(row.path, row.split) != row.split:
                    raise BoswError(f"it puts {row.path} into a second split. Keep one of its rows.")
                axes.add(axis := cells.get("up_axis", "").lower())
                if axis not in ("", "x", "y", "z") or len(axes - {""}) > 1:
                    raise BoswError(f"its up_axis is '{axis[:20]}'. All rows need the same: x, y or z.")
        if not rows:
            raise BoswError("it lists no shapes. Add a row for each, below its header.")
    _warn_of_like_labels(path, {row.label for row in rows})
    return Table(path, path.parent, Layout("manifest", up_axis=max(axes)), list(rows))


def write_manifest(target: Path, root: Path, clouds: CloudSet, views: dict[str, tuple[str, ...]]) -> None:
    """The names of ``clouds``, and of their ``views``, are relative to ``root``."""
    way = Path(os.path.relpath(root.resolve(), target.resolve().parent))

    def cell(name: str) -> str:
        return re.sub(r"^(?=[-=+@#~\s])", "./", _escaped((way / name).as_posix()))

    rows = []
    for entry in clouds.entries:
        name = f"{Path(clouds.source).name}[{entry.row}]" if clouds.layout == "prepared" else entry.name
        row = {"path": cell(name), "label": entry.label, "split": entry.split}
        row["partial"] = "|".join(map(cell, views.get(entry.name, ())))
        rows.append(row | ({"up_axis": clouds.up_axis} if clouds.up_axis else {}))
    write_csv(target, rows)
