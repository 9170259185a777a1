"""OFF, OBJ and STL."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import content_lines, decode, require_held
from .numerals import counted_faces, number_rows, width_of
from .options import ReadOptions
from .polygons import triangulate
from .shape import Shape

_STL_HEADER = 84  # bytes of a binary file: a title, and then the count of facets
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_off(path: Path, options: ReadOptions) -> Shape:
    lines = content_lines(path.read_bytes())
    if lines and re.fullmatch(r"\d+\s+\d+\s+\d+", lines[0]):  # the keyword is optional
        lines.insert(0, "OFF")
    header = re.match(r"(?:ST)?C?N?OFF\s*(.*)", lines[0] if lines else "", re.IGNORECASE)
    if not header:
        raise BoswError("it starts with neither OFF nor its counts. Check its extension, or export it again.")
    # ModelNet glues the counts to the header: "OFF490 518 0".
    counts, body = (header[1], lines[1:]) if header[1] else ("".join(lines[1:2]), lines[2:])
    if not re.match(r"\d+\s+\d+", counts):
        raise BoswError("the counts of vertices and faces are missing from its header. Export it again as text OFF.")
    vertices, faces = map(int, counts.split()[:2])
    require_held(vertices + faces, len(body), "vertices and faces")
    points = number_rows(body[:vertices], range(3))
    shape = Shape(points, triangulate(points, counted_faces(body[vertices : vertices + faces])))
    keyword = lines[0].upper().partition("OFF")[0]
    start = 3
    for letter, name in (("N", "normals"), ("C", "colors")):
        if letter in keyword and options.features:
            shape.features[name] = number_rows(body[:vertices], range(start, start + 3))
            start = start + 3
    return shape


def _obj_statements(lines: list[str]) -> Iterator[tuple[str, str]]:
    """``v`` or ``f``, and the rest of the line. Any other line gives empty strings.

    After a backslash, a vertex or a face goes on in the next line. In a name or a comment, a backslash is only text.
    """
    remaining = iter(lines)
    for line in remaining:
        if line[0] not in "vf" or line[1:2] not in " \t":
            yield "", ""
            continue
        while line.endswith("\\"):
            line = f"{line[:-1]} {next(remaining, '')}"
        yield line[0], line[1:]


def _obj_corners(face: str, vertices_so_far: int) -> list[int]:
    """A corner such as ``7/2/3`` starts with its vertex. That counts from 1, or back from the latest if negative."""
    numbers = [int(word.partition("/")[0]) for word in face.split()]
    return [number + vertices_so_far if number < 0 else number - 1 for number in numbers]


def read_obj(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes()
    lines = content_lines(data)
    vertices: list[str] = []
    faces = []
    keyword = ""
    for keyword, rest in _obj_statements(lines):
        if keyword == "v":
            vertices.append(rest)
        elif keyword == "f":
            faces.append(_obj_corners(rest, len(vertices)))

    ends_with_newline = data.rstrip(b" \t\0").endswith((b"\n", b"\r"))
    if keyword == "f" and len(faces[-1]) < 3 and not ends_with_newline:
        raise BoswError("it ends within a face. It is cut short: download or export it again.")
    if not vertices:
        raise BoswError("it has no 'v' lines, so no points. Check its extension, or export it again.")
    if not all(vertices):
        raise BoswError("a 'v' line has no numbers. It is probably cut short: download or export it again.")

    points = number_rows(vertices, range(3))
    shape = Shape(points, triangulate(points, faces))
    if "colors" in options.features and width_of(vertices[:1]) >= 6:
        shape.features["colors"] = number_rows(vertices, range(3, 6))
    if "normals" in options.features:
        normals = [line[2:] for line in lines if line.startswith("vn")]
        if len(normals) == len(points):
            shape.features["normals"] = number_rows(normals, range(3))
    return shape


def is_text_stl(head: bytes, size: int) -> bool:
    """A binary file may start with ``solid`` too, so its size decides."""
    if size == _STL_HEADER + _FACET.itemsize * _stated_facets(head):
        return False
    return bool(re.search(rb"facet\s+normal|\A\W*solid[\s -~]*\Z", head.replace(b"\0", b""), re.IGNORECASE))


def read_stl(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes()
    if is_text_stl(data[:2048], len(data)):
        points = _text_stl(decode(data).lower())
    else:
        points = _binary_stl(data)
    return Shape(points, np.arange(len(points)).reshape(-1, 3))


def _stated_facets(data: bytes) -> int:
    return int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")


def _binary_stl(data: bytes) -> np.ndarray:
    held = (len(data) - _STL_HEADER) / _FACET.itemsize
    count = _stated_facets(data) or math.ceil(held)  # a writer that streams may leave the count at zero
    require_held(count if held >= 0 else 1, math.floor(held), "facets")
    facets = np.frombuffer(data, _FACET, count, _STL_HEADER)
    return facets["corners"].reshape(-1, 3).astype(np.float64)


def _text_stl(text: str) -> np.ndarray:
    """Only the words count, and not how they are spread over lines."""
    start = re.search(r"facet\s+normal|outer\s+loop", text)
    corners = re.findall(r"vertex\s+((?:[-+.\d]|nan|inf)\S*[ \t]+\S+[ \t]+\S+)", text[start.start() if start else 0 :])
    ending = r"end\s*solid" if text.lstrip().startswith("solid") else r"end\s*(facet|solid)"
    if len(corners) % 3 or not re.search(ending, text[text.rfind(corners[-1]) if corners else 0 :]):
        raise BoswError(
            "it does not end with a whole facet and 'endsolid'. It is cut short: download or export it again."
        )
    return number_rows(corners, range(3))
