"""PLY. plyfile reads the binary forms. Text is read here, since it refuses what some exporters write, and is slow."""

import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyParseError

from .._support.errors import BoswError
from .content import content_lines, counted_faces, number_rows, require_held
from .polygons import triangulate
from .shape import Shape

_CORNERS = ("vertex_indices", "vertex_index")


@dataclass
class _Element:
    count: int
    names: list[str] = field(default_factory=list)
    least_bytes: int = 0

    def place(self, *names: str) -> int | None:
        return next((at for at, name in enumerate(self.names) if name.lower() in names), None)


def _bytes_of(kind: str) -> int:
    if bits := re.search(r"\d+", kind):
        return int(bits[0]) // 8
    return {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}[kind.removeprefix("u")]


def read_ply(path: Path) -> Shape:
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    end = re.search(rb"[\r\n]end_header[ \t]*(\r\n|\r|\n|$)", data[: 1 << 20])
    if data[:3].lower() != b"ply" or not end:
        raise BoswError("it has no whole PLY header ('ply' to 'end_header'). Check its extension, or export it again.")
    header = [line.split() for line in data[: end.start()].decode("latin-1").replace("\r", "\n").split("\n")]
    header = [words for words in header if words and words[0] in ("format", "element", "property")]
    elements: dict[str, _Element] = {}
    for words in header:
        if words[0] == "element":
            element = elements[words[1]] = _Element(int(words[2]))
        elif words[0] == "property":
            element.names.append(words[-1])
            element.least_bytes += _bytes_of(words[2] if words[1] == "list" else words[1])
    axes = [elements.get("vertex", _Element(0)).place(axis) for axis in "xyz"]
    columns = [axis for axis in axes if axis is not None]
    if len(columns) < 3:
        raise BoswError("it has no 'vertex' element with x, y and z. Export it again with positions.")
    faces = elements.get("face", _Element(0))
    corners = faces.place(*_CORNERS)
    if faces.count and corners is None:
        raise BoswError("its faces have no list named vertex_indices. Rename that property, or export it again.")

    body = data[end.end() :]
    if header[0][1] == "ascii":
        lines, rows, at = content_lines(body), {}, 0
        for name, element in elements.items():
            require_held(element.count, len(lines) - at, f"'{name}' rows")
            rows[name], at = lines[at : at + element.count], at + element.count
        if rows["vertex"] and len(rows["vertex"][-1].split()) < len(rows["vertex"][0].split()):
            raise BoswError("its last vertex is cut short. Download or export it again.")
        points = number_rows(rows["vertex"], columns)
        return Shape(points, triangulate(points, [] if corners is None else counted_faces(rows["face"], corners)))

    require_held(sum(abs(e.count) * max(e.least_bytes, 1) for e in elements.values()), len(body), "bytes of data")
    if not elements["vertex"].count:
        return Shape(np.empty((0, 3)))
    try:  # mapping the file is far faster, and works where the header is plain and every face is a triangle
        ply = PlyData.read(str(path), known_list_len={"face": dict.fromkeys(_CORNERS, 3)})
    except (PlyParseError, ValueError):
        plain = "\n".join(["ply", *map(" ".join, header), "end_header", ""])
        ply = PlyData.read(io.BytesIO(plain.encode("ascii", "replace") + body), mmap=False)
    points = np.stack([ply["vertex"][elements["vertex"].names[at]] for at in columns], 1, dtype=np.float64)
    return Shape(points, triangulate(points, [] if corners is None else ply["face"][faces.names[corners]]))
