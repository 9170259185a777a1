"""OFF, OBJ and STL."""

import re
from pathlib import Path

import numpy as np

from .._support.errors import BoswError
from .content import content_lines, counted_faces, decode, number_rows, require_held
from .polygons import triangulate
from .shape import Shape

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_off(path: Path) -> Shape:
    lines = content_lines(path.read_bytes())
    found = re.match(r"(?:ST)?C?N?OFF\s*(.*)", lines[0] if lines else "", re.IGNORECASE)
    if not found:
        raise BoswError("it does not start with OFF. Check its extension, or export it again.")
    # ModelNet glues the counts to the header: "OFF490 518 0".
    counts, body = (found[1], lines[1:]) if found[1] else ("".join(lines[1:2]), lines[2:])
    if not re.match(r"\d+\s+\d+", counts):
        raise BoswError("the counts of vertices and faces are missing from its header. Export it again as text OFF.")
    vertices, faces = map(int, counts.split()[:2])
    require_held(vertices + faces, len(body), "vertices and faces")
    points = number_rows(body[:vertices], range(3))
    return Shape(points, triangulate(points, counted_faces(body[vertices : vertices + faces])))


def read_obj(path: Path) -> Shape:
    vertices: list[str] = []
    faces = []
    for line in content_lines(path.read_bytes()):
        if line.startswith(("v ", "v\t")) or line == "v":
            vertices.append(line)
        elif line.startswith(("f ", "f\t")) or line == "f":
            corners = [int(word.partition("/")[0]) for word in line.split()[1:]]
            if len(corners) < 3:
                raise BoswError(f"the face '{line[:40]}' has fewer than three corners. It is probably cut short.")
            faces.append([corner + len(vertices) if corner < 0 else corner - 1 for corner in corners])
    if not vertices:
        raise BoswError("it has no 'v' lines, so no points. Check its extension, or export it again.")
    points = number_rows(vertices, range(1, 4))
    return Shape(points, triangulate(points, faces))


def read_stl(path: Path) -> Shape:
    """A binary file may start with ``solid`` too, so its size decides."""
    data = path.read_bytes()
    count, held = int.from_bytes(data[80:84], "little"), (len(data) - 84) // _FACET.itemsize
    if count != held and re.match(rb"\W*solid", data[:100].replace(b"\0", b""), re.IGNORECASE) and _is_text(data):
        text = decode(data).lower()
        if "endsolid" not in text[-1000:]:
            raise BoswError("it does not end with 'endsolid'. It is probably cut short: download or export it again.")
        points = number_rows(re.findall(r"^[ \t]*vertex[ \t]+(.+)", text, re.MULTILINE), range(3))
    else:
        require_held(count, held, "facets")
        points = np.frombuffer(data, _FACET, count, 84)["corners"].reshape(-1, 3).astype(np.float64)
    return Shape(points, np.arange(len(points)).reshape(-1, 3))


def _is_text(data: bytes) -> bool:
    return b"\0" not in data[:2048] or data.startswith((b"\xff\xfe", b"\xfe\xff"))
