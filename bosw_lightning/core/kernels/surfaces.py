"""The exact distance from points to a mesh's triangles.

Each triangle is kept in a frame of its own, in which its corners are (0, 0), (length, 0) and (tip_u, tip_v), with the
longest edge first. The distance is then a height above that plane, and a distance within it. A sliver, or a triangle
with no area, needs no case of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.clouds import for_kernels

from .blocks import tree_order
from .boxes import Boxes, Tree, boxes_around, for_all_blocks, new_walk, next_item, start_walk
from .jit import entry, inlined
from .nearest import Nearest
from .vectors import WIDTH, bits_of, filled, load, sqrt, store, where

# The columns of a triangle's row. The first four are vectors.
_ORIGIN = 0
_U = 3
_V = 6
_NORMAL = 9
_LENGTH = 12
_TIP_U = 13
_TIP_V = 14
_FIRST_CORNER = 15
_COLUMNS = 16
_TINY = 1e-300
_FLAT = 1e-28  # the square of a height that rounding could make, as a share of the longest edge


class Surface(NamedTuple):
    order: np.ndarray  # (triangles,): each one's place among the faces as they were given
    frames: np.ndarray  # (triangles, _COLUMNS)
    boxes: Boxes


@inlined
def _between(vertices: np.ndarray, start: int, end: int) -> tuple:
    return (
        vertices[end, 0] - vertices[start, 0],
        vertices[end, 1] - vertices[start, 1],
        vertices[end, 2] - vertices[start, 2],
    )


@inlined
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _cross(a: tuple, b: tuple) -> tuple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _unit(vector: tuple, otherwise: tuple) -> tuple:
    square = _dot(vector, vector)
    if not square > _TINY:
        return otherwise
    factor = 1 / np.sqrt(square)
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@inlined
def _fill_frame(frames: np.ndarray, row: int, vertices: np.ndarray, faces: np.ndarray, face: int) -> None:
    first = 0
    longest = -1.0
    for corner in range(3):
        edge = _between(vertices, faces[face, corner], faces[face, (corner + 1) % 3])
        if _dot(edge, edge) > longest:
            longest = _dot(edge, edge)
            first = corner
    origin = faces[face, first]
    base = _between(vertices, origin, faces[face, (first + 1) % 3])
    tip = _between(vertices, origin, faces[face, (first + 2) % 3])

    u = _unit(base, (1.0, 0.0, 0.0))
    v = _cross(_cross(u, tip), u)
    has_area = _dot(v, v) > max(_FLAT * longest, _TINY)
    if not has_area:  # v is only rounding, and may point anywhere. Any direction across the triangle will do.
        v = _cross(u, (1.0, 0.0, 0.0) if abs(u[0]) < 0.5 else (0.0, 1.0, 0.0))
    v = _unit(v, v)
    normal = _cross(u, v)
    for k in range(3):
        frames[row, _ORIGIN + k] = vertices[origin, k]
        frames[row, _U + k] = u[k]
        frames[row, _V + k] = v[k]
        frames[row, _NORMAL + k] = normal[k]
    frames[row, _LENGTH] = np.sqrt(longest)
    frames[row, _TIP_U] = min(max(_dot(tip, u), 0.0), np.sqrt(longest))
    frames[row, _TIP_V] = max(_dot(tip, v), 0.0) if has_area else 0.0
    frames[row, _FIRST_CORNER] = first


@entry
def _centres(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Of the triangles' boxes."""
    centres = np.empty((len(faces), 3))
    for face in range(len(faces)):
        for k in range(3):
            corners = vertices[faces[face, 0], k], vertices[faces[face, 1], k], vertices[faces[face, 2], k]
            centres[face, k] = (min(corners) + max(corners)) / 2
    return centres


@entry
def _surface_in_order(vertices: np.ndarray, faces: np.ndarray, order: np.ndarray) -> Surface:
    frames = np.empty((len(faces), _COLUMNS))
    lows = np.empty((len(faces), 3))
    highs = np.empty((len(faces), 3))
    for row in range(len(faces)):
        face = np.int64(order[row])
        _fill_frame(frames, row, vertices, faces, face)
        for k in range(3):
            corners = vertices[faces[face, 0], k], vertices[faces[face, 1], k], vertices[faces[face, 2], k]
            lows[row, k] = min(corners)
            highs[row, k] = max(corners)
    return Surface(order, frames, boxes_around(lows, highs))


def surface_of(vertices: np.ndarray, faces: np.ndarray) -> Surface:
    vertices = for_kernels(vertices, np.float64)
    faces = for_kernels(faces, np.int64)
    return _surface_in_order(vertices, faces, tree_order(_centres(vertices, faces), WIDTH))


@inlined
def _along(offsets: tuple, frames: np.ndarray, row: int, axis: int) -> Any:
    return offsets[0] * frames[row, axis] + offsets[1] * frames[row, axis + 1] + offsets[2] * frames[row, axis + 2]


@inlined
def _to_edge(u: Any, v: Any, edge_u: float, edge_v: float) -> tuple:
    """For an edge that starts at (0, 0): the squared distance to it, and how far along it the nearest place is."""
    share = min(max((u * edge_u + v * edge_v) * (1 / max(edge_u * edge_u + edge_v * edge_v, _TINY)), 0.0), 1.0)
    gap_u = u - share * edge_u
    gap_v = v - share * edge_v
    return gap_u * gap_u + gap_v * gap_v, share


@inlined
def _depth_inside(u: Any, v: Any, length: float, tip_u: float, tip_v: float) -> Any:
    """Positive only inside the triangle."""
    return min(min(u * tip_v - v * tip_u, v * (tip_u - length) - (u - length) * tip_v), v)


@inlined
def _to_triangle(blocks: np.ndarray, block: int, frames: np.ndarray, triangle: int, best: Any) -> Any:
    """The squared distances from a block's points; or ``best``, where even the plane is no nearer to any of them."""
    row = np.uintp(triangle)
    offsets = (
        load(blocks, 3 * block) - frames[row, _ORIGIN],
        load(blocks, 3 * block + 1) - frames[row, _ORIGIN + 1],
        load(blocks, 3 * block + 2) - frames[row, _ORIGIN + 2],
    )
    height = _along(offsets, frames, row, _NORMAL)
    if not bits_of(height * height < best):
        return best
    u = _along(offsets, frames, row, _U)
    v = _along(offsets, frames, row, _V)
    length = frames[row, _LENGTH]
    tip_u = frames[row, _TIP_U]
    tip_v = frames[row, _TIP_V]
    past_base = u - min(max(u, 0.0), length)
    in_plane = past_base * past_base + v * v
    in_plane = min(in_plane, _to_edge(u, v, tip_u, tip_v)[0])
    in_plane = min(in_plane, _to_edge(u - length, v, tip_u - length, tip_v)[0])
    is_inside = filled(blocks, 0) < _depth_inside(u, v, length, tip_u, tip_v)
    return height * height + where(is_inside, 0.0, in_plane)


@entry
def _nearest(points: Tree, surface: Surface, indices: np.ndarray, distances: np.ndarray, first: int, last: int) -> None:
    """Fill in the answers for a range of blocks."""
    walk = new_walk(surface.boxes)
    triangles = np.zeros(WIDTH, np.uint32)
    lengths = np.empty(WIDTH)
    for block in range(first, last):
        triangle = np.int64(triangles[WIDTH - 1])  # the last block's answer is a good first guess
        winners = filled(triangles, triangle)
        best = _to_triangle(points.blocks, block, surface.frames, triangle, filled(lengths, np.inf))
        level = start_walk(points, block, surface.boxes, walk)
        while True:
            triangle = next_item(points, block, surface.boxes, walk, level, best)
            if triangle < 0:
                break
            level = 0
            squares = _to_triangle(points.blocks, block, surface.frames, triangle, best)
            winners = where(squares < best, triangle, winners)
            best = min(squares, best)
        store(triangles, 0, winners)
        store(lengths, 0, sqrt(best))
        for lane in range(min(WIDTH, len(points.order) - block * WIDTH)):
            point = points.order[block * WIDTH + lane]
            indices[point] = surface.order[triangles[lane]]
            distances[point] = lengths[lane]


def nearest_triangles(points: Tree, surface: Surface) -> Nearest:
    nearest = Nearest(np.empty(len(points.order)), np.empty(len(points.order), np.int32))
    for_all_blocks(points, partial(_nearest, points, surface, nearest.indices, nearest.distances))
    return nearest


@entry
def corner_weights(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3): the blend of the corners of ``faces[i]`` that is nearest to ``points[i]``. On an edge, one is 0."""
    weights = np.empty((len(points), 3))
    frame = np.empty((1, _COLUMNS))
    for point in range(len(points)):
        _fill_frame(frame, 0, vertices, faces, point)
        offset = (
            points[point, 0] - frame[0, _ORIGIN],
            points[point, 1] - frame[0, _ORIGIN + 1],
            points[point, 2] - frame[0, _ORIGIN + 2],
        )
        u = _along(offset, frame, 0, _U)
        v = _along(offset, frame, 0, _V)
        blend = _blend(u, v, frame[0, _LENGTH], frame[0, _TIP_U], frame[0, _TIP_V])
        for corner in range(3):
            weights[point, (int(frame[0, _FIRST_CORNER]) + corner) % 3] = blend[corner]
    return weights


@inlined
def _blend(u: float, v: float, length: float, tip_u: float, tip_v: float) -> tuple:
    """The weights of the origin, the end of the base, and the tip."""
    if _depth_inside(u, v, length, tip_u, tip_v) > 0:
        of_tip = v / tip_v
        of_end = (u - of_tip * tip_u) / length
        return 1 - of_end - of_tip, of_end, of_tip
    to_base, along_base = _to_edge(u, v, length, 0.0)
    to_left, along_left = _to_edge(u, v, tip_u, tip_v)
    to_right, along_right = _to_edge(u - length, v, tip_u - length, tip_v)
    if to_base <= min(to_left, to_right):
        return 1 - along_base, along_base, 0.0
    if to_left <= to_right:
        return 1 - along_left, 0.0, along_left
    return 0.0, 1 - along_right, along_right
