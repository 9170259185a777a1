"""OFF, OBJ and STL."""

import re
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError

from .content import content_lines, decode, require_held
from .numerals import counted_faces, number_rows, width_of
from .options import ReadOptions
from .polygons import triangulate
from .shape import Shape

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_off(path: Path, options: ReadOptions) -> Shape:
    lines = content_lines(path.read_bytes())
    if lines and re.fullmatch(r"\d+\s+\d+\s+\d+", lines[0]):  # the keyword is optional
        lines.insert(0, "OFF")
    found = re.match(r"(?:ST)?C?N?OFF\s*(.*)", lines[0] if lines else "", re.IGNORECASE)
    if not found:
        raise BoswError("it starts with neither OFF nor its counts. Check its extension, or export it again.")
    # ModelNet glues the counts to the header: "OFF490 518 0".
    counts, body = (found[1], lines[1:]) if found[1] else ("".join(lines[1:2]), lines[2:])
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


def read_obj(path: Path, options: ReadOptions) -> Shape:
    vertices: list[str] = []
    faces = []
    data = path.read_bytes()
    lines = iter(every := content_lines(data))
    corners: list[int] | None = None  # of the last line, if that is a face
    for line in lines:
        corners = None
        if line[0] not in "vf" or line[1:2] not in " \t":
            continue
        while line.endswith("\\"):  # it goes on in the next line; in a name or a comment, a backslash is only text
            line = f"{line[:-1]} {next(lines, '')}"
        if line[0] == "v":
            vertices.append(line[1:])
        else:
            corners = [int(word.partition("/")[0]) for word in line.split()[1:]]
            faces.append([corner + len(vertices) if corner < 0 else corner - 1 for corner in corners])
    if corners is not None and len(corners) < 3 and not data.rstrip(b" \t\0").endswith((b"\n", b"\r")):
        raise BoswError("it ends within a face. It is cut short: download or export it again.")
    if not vertices:
        raise BoswError("it has no 'v' lines, so no points. Check its extension, or export it again.")
    if not all(vertices):
        raise BoswError("a 'v' line has no numbers. It is probably cut short: download or export it again.")
    points = number_rows(vertices, range(3))
    shape = Shape(points, triangulate(points, faces))
    if "colors" in options.features and width_of(vertices[:1]) >= 6:
        shape.features["colors"] = number_rows(vertices, range(3, 6))
    if "normals" in options.features and len(normals := [line[2:] for line in every if line[:2] == "vn"]) == len(
        points
    ):
        shape.features["normals"] = number_rows(normals, range(3))
    return shape


def is_text_stl(head: bytes, size: int) -> bool:
    """A binary file may start with ``solid`` too, so its size decides."""
    if size == 84 + _FACET.itemsize * int.from_bytes(head[80:84], "little"):
        return False
    return bool(re.search(rb"facet\s+normal|\A\W*solid[\s -~]*\Z", head.replace(b"\0", b""), re.IGNORECASE))


def read_stl(path: Path, options: ReadOptions) -> Shape:
    data = path.read_bytes()
    if is_text_stl(data[:2048], len(data)):
        points = _text_stl(decode(data).lower())
    else:
        count = int.from_bytes(data[80:84], "little")
        held = (len(data) - 84) // _FACET.itemsize
        count = count or -(-(len(data) - 84) // _FACET.itemsize)  # a writer that streams may leave the count at zero
        require_held(count if len(data) >= 84 else 1, held, "facets")
        points = np.frombuffer(data, _FACET, count, 84)["corners"].reshape(-1, 3).astype(np.float64)
    return Shape(points, np.arange(len(points)).reshape(-1, 3))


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
