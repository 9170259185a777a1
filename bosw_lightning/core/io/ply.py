"""PLY, as text and in both byte orders, with faces or triangle strips."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import content_lines, require_held
from .features import named_columns
from .numerals import counted_faces, number_rows, ragged_rows, width_of
from .options import ReadOptions
from .polygons import strip_triangles, triangulate
from .shape import Shape

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "bool": "u1"}
_TYPES |= {"long": "i8", "ulong": "u8", "half": "f2", "float": "f4", "double": "f8"}
_TYPES |= {f"{name}{8 * size}": f"{name[0]}{size}" for name in ("int", "uint") for size in (1, 2, 4, 8)}
_TYPES |= {f"float{8 * size}": f"f{size}" for size in (2, 4, 8)}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_CORNERS = ("vertex_indices", "vertex_index")

Column = np.ndarray | list  # a value for each row, or a list for each


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length: np.dtype | None  # the type of a list's length


@dataclass
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)

    def place(self, *names: str, is_list: bool = False) -> int | None:
        fits = (
            at for at, own in enumerate(self.properties) if own.name in names and (own.length is not None) == is_list
        )
        return next(fits, None)


def _header(text: str) -> tuple[str, list[_Element]]:
    form, elements = "", []

    def dtype(name: str) -> np.dtype:
        if name not in _TYPES:
            raise BoswError(f"its header has the unknown type '{name[:40]}'. Export it again with PLY's usual types.")
        return np.dtype(_ORDERS[form] + _TYPES[name])

    for words in map(str.split, re.split(r"[\r\n]", text.lower())):
        if words[:1] == ["format"]:
            form = words[1]
        elif words[:1] == ["element"]:
            if form not in _ORDERS or not words[2].isdigit():
                raise BoswError(
                    "its header has no usable 'format' line, or a count that is no number. Export it again."
                )
            elements.append(_Element(words[1], int(words[2])))
        elif words[:2] == ["property", "list"]:
            elements[-1].properties.append(_Property(words[-1], dtype(words[3]), dtype(words[2])))
        elif words[:1] == ["property"]:
            elements[-1].properties.append(_Property(words[-1], dtype(words[1]), None))
    return form, [element for element in elements if element.properties]


def _text_columns(element: _Element, lines: list[str], wanted: list[int]) -> list[Column]:
    lists = [at for at, own in enumerate(element.properties) if own.length is not None]
    if not lists:
        width_of(lines)
        return list(number_rows(lines, wanted).T)
    if lists[:1] == wanted:
        return [counted_faces(lines, wanted[0])]
    columns: dict[int, list] = {at: [] for at in wanted}
    for row in ragged_rows(lines):
        start = 0
        for at, own in enumerate(element.properties):
            size = 1 if own.length is None else 1 + int(row[start])
            require_held(size, len(row) - start, "values in a row")
            if at in columns:
                columns[at].append(row[start] if own.length is None else row[start + 1 : start + size])
            start += size
    return list(columns.values())


def _row_places(element: _Element, data: bytes, start: int, rows: int) -> tuple[list[list[tuple[int, int]]], int]:
    """For each property, where its values start in each row and how many they are; and where those rows end."""
    places: list[list[tuple[int, int]]] = [[] for _ in element.properties]
    steps = [(own, own.dtype.itemsize, kept) for own, kept in zip(element.properties, places)]
    for _ in range(rows):
        for own, size, kept in steps:
            count = 1
            if own.length is not None:
                end = start + own.length.itemsize
                count, start = int.from_bytes(data[start:end], "big" if own.length.str[0] == ">" else "little"), end
            kept.append((start, count))
            start += count * size
        require_held(start, len(data), "bytes of data")
    return places, start


def _binary_columns(element: _Element, data: bytes, start: int, wanted: list[int]) -> tuple[list[Column], int]:
    """Where every row has the form of the first, as in nearly all files, nothing is read row by row."""
    count, properties = element.count, element.properties
    require_held(
        count * sum((own.dtype if own.length is None else own.length).itemsize for own in properties),
        len(data) - start,
        "bytes of data",
    )
    if not count:
        return [np.empty(0) for _ in wanted], start
    first, end = _row_places(element, data, start, 1)
    stride = end - start

    def strided(offset: int, dtype: np.dtype, length: int) -> np.ndarray:
        return np.ndarray((count, length), dtype, data, offset, (stride, dtype.itemsize))

    if count * stride <= len(data) - start and all(
        (strided(offset - own.length.itemsize, own.length, 1) == length).all()
        for own, ((offset, length),) in zip(properties, first)
        if own.length is not None
    ):
        columns = [strided(first[at][0][0], properties[at].dtype, first[at][0][1]) for at in wanted]
        return [
            c[:, 0] if properties[at].length is None else c for at, c in zip(wanted, columns)
        ], start + count * stride
    places, end = _row_places(element, data, start, count)
    rows = [
        [np.frombuffer(data, properties[at].dtype, length, offset) for offset, length in places[at]] for at in wanted
    ]
    return [np.concatenate(own) if properties[at].length is None else own for at, own in zip(wanted, rows)], end


def read_ply(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    end = re.search(rb"([\r\n]|\r\n)end_header[ \t]*(\r\n|\r|\n|$)", data[: 1 << 20])
    if data[:3].lower() != b"ply" or not end:
        raise BoswError("it has no whole PLY header ('ply' to 'end_header'). Check its extension, or export it again.")
    form, elements = _header(data[: end.start()].decode("latin-1"))
    vertex = next((element for element in elements if element.name == "vertex"), _Element("", 0))
    axes = [vertex.place(axis) for axis in "xyz"]
    if None in axes:
        raise BoswError("it has no 'vertex' element with x, y and z. Export it again with positions.")
    named = named_columns([own.name for own in vertex.properties])
    features = {name: places for name, places in named.items() if name in options.features}

    lines, found = content_lines(data[end.end() :]) if form == "ascii" else [], {}
    start = 0 if form == "ascii" else end.end() - (end[1] == b"\r" and end[2] == b"\r\n")  # that \n is data
    for element in elements:
        places = sum(features.values(), axes) if element is vertex else []
        if element.name in ("face", "tristrips") and element.count:
            places = [element.place(*_CORNERS, is_list=True)]
            if None in places:
                raise BoswError(
                    "its faces have no list named vertex_indices. Rename that property, or export it again."
                )
        wanted = [at for at in places if at is not None]
        if form == "ascii":
            require_held(element.count, len(lines) - start, f"'{element.name}' rows")
            columns = _text_columns(element, lines[start : start + element.count], wanted) if wanted else []
            start += element.count
        else:
            columns, start = _binary_columns(element, data, start, wanted)
        if wanted:
            found[element.name] = columns
    points = np.stack(found["vertex"][:3], 1, dtype=np.float64)
    faces = [*found.get("face", []), *map(strip_triangles, found.get("tristrips", []))]
    shape = Shape(points, np.concatenate([triangulate(points, part) for part in faces or [[]]]))
    for at, (name, (first, *_)) in enumerate(features.items(), 1):
        shape.features[name] = np.stack(found["vertex"][3 * at : 3 * at + 3], 1).astype(vertex.properties[first].dtype)
    return shape


def ply_bytes(points: np.ndarray, colors: np.ndarray | None, fields: dict[str, np.ndarray]) -> bytes:
    """A binary cloud, in float32 where that loses nothing, since more viewers read it."""
    kind = "f4" if np.array_equal(points.astype(np.float32), points) else "f8"
    columns = dict(zip("xyz", points.astype(kind).T))
    if colors is not None:
        columns |= dict(zip(("red", "green", "blue"), (255 * colors).round().astype(np.uint8).T))
    columns |= fields
    rows = np.rec.fromarrays(list(columns.values()), [(name, f"<{c.dtype.str[1:]}") for name, c in columns.items()])
    types = {code: name for name, code in reversed(_TYPES.items())}
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property {types[column.dtype.str[1:]]} {name}" for name, column in columns.items()]
    return "\n".join([*header, "end_header", ""]).encode() + rows.tobytes()
