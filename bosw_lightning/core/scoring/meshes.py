"""The nearest place on a mesh, and on which side of it a point lies."""

from typing import Any

import numpy as np

from bosw_lightning.core.clouds import for_kernels, is_tensor, one_cloud, real_array
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.shape import Shape, unit_rows
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import Nearest
from bosw_lightning.core.kernels.surfaces import corner_weights, nearest_triangles, surface_of

_CHUNK_POINTS = 1 << 20


def _points_in_space(name: str, given: Any) -> np.ndarray:
    points = one_cloud(name, given).astype(np.float64, copy=False)
    if points.shape[1] != 3:
        raise BoswError(f"{name} must have shape (n, 3); their shape is {points.shape}.")
    if not np.isfinite(points).all():
        raise BoswError(f"{name} must be finite. Drop those that hold NaN or infinity.")
    return points


def checked_mesh(vertices: Any, faces: Any) -> Shape:
    points = _points_in_space("vertices", vertices)
    corners = real_array("faces", faces)
    if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners):
        raise BoswError(f"faces must have shape (f, 3), with at least one triangle; it is {corners.shape}.")
    if not (corners.min() >= 0 and corners.max() < len(points)) or (corners % 1).any():
        raise BoswError(f"faces must be whole numbers from 0 to {len(points) - 1}: the indices of the vertices.")
    return Shape(points, np.asarray(faces.cpu() if is_tensor(faces) else faces).astype(np.int64))


def nearest_on_mesh(points: Any, mesh: Shape) -> Nearest:
    cloud = _points_in_space("points", points)
    return nearest_triangles(tree_of(cloud), surface_of(mesh.points, mesh.triangles))


def blends_at(points: np.ndarray, mesh: Shape, faces: np.ndarray) -> np.ndarray:
    """(n, 3): the weights of the corners of each point's face that give its nearest place on that."""
    corners = for_kernels(mesh.triangles[faces], np.int64)
    return corner_weights(for_kernels(points, np.float64), for_kernels(mesh.points, np.float64), corners)


def _offsets(points: np.ndarray, mesh: Shape, faces: np.ndarray, blends: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ijk->ik", blends, points[:, None] - mesh.points[mesh.triangles[faces]])


def offsets_from(points: np.ndarray, mesh: Shape, faces: np.ndarray) -> np.ndarray:
    """To each point, from its nearest place on its face."""
    return _offsets(points, mesh, faces, blends_at(points, mesh, faces))


def _summed_by(keys: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each of the faces' corners or edges (f, 3): the sum of the vectors (f, 3, 3) of all that share its key."""
    groups = np.unique(keys.ravel(), return_inverse=True)[1]
    sums = np.stack([np.bincount(groups, column) for column in vectors.reshape(-1, 3).T], 1)
    return sums[groups].reshape(vectors.shape)


def signed_distances(points: np.ndarray, mesh: Shape, nearest: Nearest) -> np.ndarray:
    """Positive on the side from which the faces' corners run anticlockwise, which is outside for a well-made mesh.

    Beside a sharp edge, either face alone may give the wrong side. So an edge has the sum of its faces' normals, and a
    vertex their sum weighted by angle (Bærentzen and Aanæs, 2005).
    """
    vertex_ids = np.unique(mesh.points + 0.0, axis=0, return_inverse=True)[1].ravel()[mesh.triangles]
    ahead = np.roll(vertex_ids, -1, 1)
    behind = np.roll(vertex_ids, 1, 1)
    corners = mesh.points[mesh.triangles]
    to_next = unit_rows((np.roll(corners, -1, 1) - corners).reshape(-1, 3)).reshape(corners.shape)
    angles = np.arccos(-(to_next * np.roll(to_next, 1, 1)).sum(2, keepdims=True).clip(-1, 1))
    normals = np.broadcast_to(mesh.face_normals[:, None], corners.shape)
    at_corners = _summed_by(vertex_ids, angles * normals)
    across_corners = _summed_by(np.minimum(ahead, behind) * len(mesh.points) + np.maximum(ahead, behind), normals)

    signed = nearest.distances.copy()
    for first in range(0, len(points), _CHUNK_POINTS):
        part = slice(first, first + _CHUNK_POINTS)
        faces = nearest.indices[part]
        blends = blends_at(points[part], mesh, faces)
        zeros = (blends == 0).sum(1, keepdims=True)
        outward = np.where(zeros == 1, across_corners[faces, blends.argmin(1)], mesh.face_normals[faces])
        outward = np.where(zeros == 2, at_corners[faces, blends.argmax(1)], outward)
        is_inside = (_offsets(points[part], mesh, faces, blends) * outward).sum(1) < 0
        signed[part][is_inside] *= -1
    return signed
