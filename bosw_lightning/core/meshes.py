"""The nearest place on a mesh."""

from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.clouds import NotFinite, for_kernels, real_array
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.surfaces import corner_weights, nearest_triangles, surface_of


def checked_faces(faces: Any, vertices: int) -> np.ndarray:
    corners = real_array("faces", faces)
    if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners):
        raise BoswError(f"faces must have shape (f, 3), with at least one triangle; it is {corners.shape}.")
    if not (corners.min() >= 0 and corners.max() < vertices) or (corners % 1).any():
        raise BoswError(f"faces must be whole numbers from 0 to {vertices - 1}: the indices of the vertices.")
    return corners.astype(np.int64)


def _in_space(name: str, values: Any) -> np.ndarray:
    points = real_array(name, values).astype(np.float64, copy=False)
    if points.ndim != 2 or points.shape[1] != 3:
        raise BoswError(f"{name} must have shape (n, 3); their shape is {points.shape}.")
    if not np.isfinite(points).all():
        raise NotFinite(f"{name} must be finite. Drop those that hold NaN or infinity.")
    return points


def checked_mesh(vertices: Any, faces: Any) -> Shape:
    points = _in_space("vertices", vertices)
    return Shape(points, checked_faces(faces, len(points)))


class Feet(NamedTuple):
    """For points (B, n): distances, and the nearest places, as ``blends`` (B, n, 3) of the vertices ``corners``."""

    distances: np.ndarray
    corners: np.ndarray
    blends: np.ndarray


def feet_on_meshes(points: np.ndarray, is_real: Any, vertices: np.ndarray, faces: Any, with_blends: bool) -> Feet:
    """From points (B, n, 3) to one mesh (1, v, 3), or to one each. Padding gets zeros."""
    faces = checked_faces(faces, vertices.shape[1])
    shape = (*points.shape[:2], 3 * with_blends)
    feet = Feet(np.zeros(shape[:2]), np.zeros(shape, np.int64), np.zeros(shape))
    for number, corners in enumerate(vertices):
        rows: Any = slice(number, number + 1) if len(vertices) > 1 else slice(None)
        counted = slice(None) if is_real is None else is_real[rows].ravel()
        mesh = Shape(_in_space("vertices", corners), faces)
        queries = _in_space("points", points[rows].reshape(-1, points.shape[2])[counted])
        nearest = nearest_triangles(tree_of(queries), surface_of(mesh.points, faces))
        feet.distances[rows].reshape(-1)[counted] = nearest.distances
        if with_blends:
            feet.corners[rows].reshape(-1, 3)[counted] = faces[nearest.indices]
            feet.blends[rows].reshape(-1, 3)[counted] = blends_at(queries, mesh, nearest.indices)
    return feet


def blends_at(points: np.ndarray, mesh: Shape, faces: np.ndarray) -> np.ndarray:
    """(n, 3): the weights of the corners of each point's face that give its nearest place on that."""
    corners = for_kernels(mesh.triangles[faces], np.int64)
    return corner_weights(for_kernels(points, np.float64), for_kernels(mesh.points, np.float64), corners)


def offsets_from(points: np.ndarray, mesh: Shape, faces: np.ndarray) -> np.ndarray:
    """To each point, from its nearest place on its face."""
    return np.einsum("ij,ijk->ik", blends_at(points, mesh, faces), points[:, None] - mesh.points[mesh.triangles[faces]])
