"""Cuts polygons into triangles that cover them exactly, concave ones too."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from bosw_lightning.core.errors import BoswError

_MOST_CONCAVE_CORNERS = 2000


def triangulate(points: np.ndarray, faces: np.ndarray | Iterable[Sequence[float]]) -> np.ndarray:
    """``faces`` holds each polygon's corners, counted from 0. Those with fewer than three have no area and go."""
    if isinstance(faces, np.ndarray) and faces.ndim == 2:
        groups = [faces.astype(np.int64)]
    else:
        by_size = defaultdict(list)
        for face in faces:
            by_size[len(face)].append(face)
        groups = [np.array(group, np.int64) for group in by_size.values()]
    triangles = [np.empty((0, 3), np.int64)]
    for group in groups:
        if group.shape[1] < 3 or not len(group):
            continue
        if group.min() < 0 or group.max() >= len(points):
            raise BoswError(f"a face names a vertex that is not among its {len(points):,}. Export it again.")
        triangles += [group] if group.shape[1] == 3 else _cut(points, group)
    return np.concatenate(triangles)


def _cut(points: np.ndarray, polygons: np.ndarray) -> list[np.ndarray]:
    spokes = points[polygons[:, 1:]] - points[polygons[:, :1]]
    blades = np.cross(spokes[:, :-1], spokes[:, 1:])
    normals = blades.sum(1)
    folded = (np.einsum("pkc,pc->pk", blades, normals) < -1e-9 * (normals**2).sum(1, keepdims=True)).any(1)
    plain = polygons[~folded]
    fans = np.stack(np.broadcast_arrays(plain[:, :1], plain[:, 1:-1], plain[:, 2:]), -1).reshape(-1, 3)
    return [fans, *(_clip_ears(points, *pair) for pair in zip(polygons[folded], normals[folded]))]


def _clip_ears(points: np.ndarray, polygon: np.ndarray, normal: np.ndarray) -> np.ndarray:
    if len(polygon) > _MOST_CONCAVE_CORNERS:
        raise BoswError(f"a concave face has more than {_MOST_CONCAVE_CORNERS:,} corners. Export it as triangles.")
    axis = int(np.abs(normal).argmax())
    offsets = points[polygon] - points[polygon[0]]
    flat = offsets[:, (axis + 1) % 3] + 1j * np.sign(normal[axis]) * offsets[:, (axis + 2) % 3]  # anticlockwise
    left = list(range(len(polygon)))
    triangles = []
    tip = 0
    misses = 0
    while len(left) > 3 and misses < len(left):
        tip %= len(left)
        ear = [left[tip - 1], left[tip], left[(tip + 1) % len(left)]]
        a, b, c = flat[ear]
        inside = (flat != a) & (flat != b) & (flat != c)
        for start, end in ((a, b), (b, c), (c, a)):
            inside &= (np.conj(end - start) * (flat - start)).imag >= 0
        if (np.conj(b - a) * (c - b)).imag >= 0 and not inside[left].any():
            triangles.append(ear)
            del left[tip]
            misses = 0
        else:
            tip = tip + 1
            misses = misses + 1
    triangles += [[left[0], b, c] for b, c in zip(left[1:], left[2:])]  # the last one, or a polygon that crosses itself
    return polygon[np.array(triangles)]


def strip_triangles(strips: Iterable[Sequence[int] | np.ndarray]) -> np.ndarray:
    """In a strip, each three corners in a row make a triangle, every other one reversed. -1 starts a new strip."""
    corners = np.concatenate([np.append(np.asarray(strip, np.int64), -1) for strip in strips] + [np.full(3, -1)])
    positions = np.arange(len(corners))
    is_break = (corners == -1) | (corners == 2**32 - 1)
    is_odd = (positions - np.maximum.accumulate(np.where(is_break, positions + 1, 0)))[:-2, None] % 2 == 1
    triangles, breaks = (np.lib.stride_tricks.sliding_window_view(values, 3) for values in (corners, is_break))
    return np.where(is_odd, triangles[:, [1, 0, 2]], triangles)[~breaks.any(1)]
