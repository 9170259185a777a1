"""The nearest place on a mesh."""

from typing import Any

import numpy as np

from bosw_lightning.core.clouds import for_kernels, is_tensor, one_cloud, real_array
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import Nearest
from bosw_lightning.core.kernels.surfaces import corner_weights, nearest_triangles, surface_of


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


def offsets_from(points: np.ndarray, mesh: Shape, faces: np.ndarray) -> np.ndarray:
    """To each point, from its nearest place on its face."""
    return np.einsum("ij,ijk->ik", blends_at(points, mesh, faces), points[:, None] - mesh.points[mesh.triangles[faces]])
