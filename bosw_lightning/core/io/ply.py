"""PLY, as text and in both byte orders, with faces or triangle strips."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import content_lines, require_held
from .features import intensity_column, named_columns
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

    def column_of(self, *names: str, is_list: bool = False) -> int | None:
        fits = (
            column
            for column, prop in enumerate(self.properties)
            if prop.name in names and (prop.length is not None) == is_list
        )
        return next(fits, None)


def _header(text: str) -> tuple[str, list[_Element]]:
    form = ""
    elements = []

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
    lists = [column for column, prop in enumerate(element.properties) if prop.length is not None]
    if not lists:
        width_of(lines)
        return list(number_rows(lines, wanted).T)
    if lists[:1] == wanted:
        return [counted_faces(lines, wanted[0])]
    columns: dict[int, list] = {column: [] for column in wanted}
    for row in ragged_rows(lines):
        start = 0
        for column, prop in enumerate(element.properties):
            size = 1 if prop.length is None else 1 + int(row[start])
            require_held(size, len(row) - start, "values in a row")
            if column in columns:
                columns[column].append(row[start] if prop.length is None else row[start + 1 : start + size])
            start += size
    return list(columns.values())


def _row_spans(element: _Element, data: bytes, start: int, rows: int) -> tuple[list[list[tuple[int, int]]], int]:
    """For each property, where its values start in each row and how many they are; and where those rows end."""
    spans: list[list[tuple[int, int]]] = [[] for _ in element.properties]
    steps = [(prop, prop.dtype.itemsize, kept) for prop, kept in zip(element.properties, spans)]
    for _ in range(rows):
        for prop, size, kept in steps:
            count = 1
            if prop.length is not None:
                end = start + prop.length.itemsize
                count = int.from_bytes(data[start:end], "big" if prop.length.str[0] == ">" else "little")
                start = end
            kept.append((start, count))
            start += count * size
        require_held(start, len(data), "bytes of data")
    return spans, start


def _binary_columns(element: _Element, data: bytes, start: int, wanted: list[int]) -> tuple[list[Column], int]:
    """The ``wanted`` properties, and where the element ends.

    Where every row has the form of the first, as in nearly all files, nothing is read row by row.
    """
    count = element.count
    properties = element.properties
    least_row = sum((prop.dtype if prop.length is None else prop.length).itemsize for prop in properties)
    require_held(count * least_row, len(data) - start, "bytes of data")
    if not count:
        return [np.empty(0) for _ in wanted], start
    first_row, end = _row_spans(element, data, start, 1)
    stride = end - start

    def strided(offset: int, dtype: np.dtype, length: int) -> np.ndarray:
        return np.ndarray((count, length), dtype, data, offset, (stride, dtype.itemsize))

    is_regular = count * stride <= len(data) - start and all(
        (strided(offset - prop.length.itemsize, prop.length, 1) == length).all()
        for prop, ((offset, length),) in zip(properties, first_row)
        if prop.length is not None
    )
    columns: list[Column] = []
    if is_regular:
        for column in wanted:
            offset, length = first_row[column][0]
            values = strided(offset, properties[column].dtype, length)
            columns.append(values[:, 0] if properties[column].length is None else values)
        return columns, start + count * stride

    all_rows, end = _row_spans(element, data, start, count)
    for column in wanted:
        rows = [np.frombuffer(data, properties[column].dtype, length, offset) for offset, length in all_rows[column]]
        columns.append(np.concatenate(rows) if properties[column].length is None else rows)
    return columns, end


def read_ply(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    end = re.search(rb"([\r\n]|\r\n)end_header[ \t]*(\r\n|\r|\n|$)", data[: 1 << 20])
    if data[:3].lower() != b"ply" or not end:
        raise BoswError("it has no whole PLY header ('ply' to 'end_header'). Check its extension, or export it again.")
    form, elements = _header(data[: end.start()].decode("latin-1"))
    vertex = next((element for element in elements if element.name == "vertex"), _Element("", 0))
    groups = _vertex_groups(vertex, options)
    wanted = {element.name: _face_columns(element) for element in elements}
    wanted["vertex"] = [column for group in groups.values() for column in group]

    if form == "ascii":
        tables = _read_text(elements, content_lines(data[end.end() :]), wanted)
    else:
        newline_is_data = end[1] == b"\r" and end[2] == b"\r\n"
        tables = _read_binary(elements, data, end.end() - newline_is_data, wanted)

    columns = iter(tables["vertex"])
    values = {}
    for name, group in groups.items():
        dtype = np.float64 if name == "points" else vertex.properties[group[0]].dtype.newbyteorder("=")
        values[name] = np.stack([next(columns) for _ in group], 1, dtype=dtype, casting="unsafe")
    points = values.pop("points")
    opacity = values.pop("opacity", None)
    faces = [*tables.get("face", []), *map(strip_triangles, tables.get("tristrips", []))]
    shape = Shape(points, np.concatenate([triangulate(points, part) for part in faces or [[]]]), values)
    return shape if opacity is None else shape.without_absent(_is_invisible(opacity[:, 0]))


def _vertex_groups(vertex: _Element, options: ReadOptions) -> dict[str, list[int]]:
    """The places of the properties that are read, by what they are."""
    names = [prop.name for prop in vertex.properties]
    if any(vertex.column_of(axis) is None for axis in "xyz"):
        raise BoswError("it has no 'vertex' element with x, y and z. Export it again with positions.")
    groups = {"points": [names.index(axis) for axis in "xyz"]}
    groups |= {name: columns for name, columns in named_columns(names).items() if name in options.features}
    if options.features and (intensity := intensity_column(names)) is not None:
        groups["intensity"] = [intensity]
    if "opacity" in names and {"scale_0", "rot_0", "f_dc_0"} & set(names):  # Gaussian splats
        groups["opacity"] = [names.index("opacity")]
    return groups


def _face_columns(element: _Element) -> list[int]:
    if element.name not in ("face", "tristrips") or not element.count:
        return []
    column = element.column_of(*_CORNERS, is_list=True)
    if column is None:
        raise BoswError("its faces have no list named vertex_indices. Rename that property, or export it again.")
    return [column]


def _read_text(elements: list[_Element], lines: list[str], wanted: dict[str, list[int]]) -> dict[str, list[Column]]:
    tables = {}
    start = 0
    for element in elements:
        require_held(element.count, len(lines) - start, f"'{element.name}' rows")
        if wanted[element.name]:
            tables[element.name] = _text_columns(element, lines[start : start + element.count], wanted[element.name])
        start += element.count
    return tables


def _read_binary(
    elements: list[_Element], data: bytes, start: int, wanted: dict[str, list[int]]
) -> dict[str, list[Column]]:
    tables = {}
    for element in elements:
        tables[element.name], start = _binary_columns(element, data, start, wanted[element.name])
    return tables


def _is_invisible(opacity: np.ndarray) -> np.ndarray:
    """Renderers skip a splat whose opacity is under 1/255. Training stores its logit; a few converters the share."""
    is_share = bool(((opacity >= 0) & (opacity <= 1)).all())
    return opacity < (1 / 255 if is_share or opacity.dtype.kind == "u" else -np.log(254))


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
