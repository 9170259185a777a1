"""What a file leaves open: whether its faces are a surface, which columns are coordinates, and what (0, 0, 0) means.

A test of the values only decides whether to ask, and a flag gives the answer. The one exception is in training, which
judges nobody: it drops the zeros that look like placeholders.
"""

import dataclasses

import numpy as np

from bosw_lightning.core.errors import option
from bosw_lightning.core.neighbours import k_nearest
from bosw_lightning.core.randomness import thinned

from .features import fitting_columns
from .options import OpenQuestion, ReadOptions
from .shape import Shape, columns_at

_LEAST_REPEATS = 3  # of (0, 0, 0)
_SAMPLE = 2048  # points that stand for a large file
_LEAST_LOOSE = 32  # points that no face uses, and that could be a cloud
_ON_SURFACE = 0.03  # a point this near to a mesh, as a share of its size, is a leftover of that mesh
_LEAST_DUMMIES = 16  # fewer faces that do not touch may well be meant
_MOST_SCAN_COLUMNS = 11  # points, normals, colours and two more


def as_meant(shape: Shape, options: ReadOptions) -> Shape:
    shape = shape.finite()
    if shape.is_mesh and options.read_as != "points":
        if options.read_as != "mesh" and (doubt := _loose_points(shape) or _dummy_faces(shape)):
            flag = option("data.read_as")
            raise OpenQuestion(f"{doubt}, so it could be a cloud or a mesh. Add {flag} points, or {flag} mesh.")
        return shape
    cloud = dataclasses.replace(shape, triangles=shape.triangles[:0])
    if options.asks:
        cloud = with_coordinates_only(cloud, options)
    return cloud.without_absent(_is_absent(cloud.points, options))


def with_coordinates_only(cloud: Shape, options: ReadOptions) -> Shape:
    """Three columns of length 1 after x, y and z are normals. Any other further column needs ``columns``."""
    width = cloud.points.shape[1]
    if width <= 3 or options.columns == "all":
        return cloud
    features = columns_at(cloud.points, fitting_columns(cloud.points)) if width <= _MOST_SCAN_COLUMNS else {}
    if options.columns == "auto" and "normals" not in features:
        flag = option("data.columns")
        raise OpenQuestion(
            f"it has {width} columns, and those past the third could be coordinates, or values such as colours. "
            f"Add {flag} xyz to use the first three, or {flag} all."
        )
    return dataclasses.replace(cloud, points=cloud.points[:, :3], features=features | cloud.features)


def is_origin(points: np.ndarray) -> np.ndarray:
    return np.count_nonzero(points, axis=1) == 0


def is_placeholder(points: np.ndarray) -> np.ndarray:
    """Which rows look like a sensor's or a loader's (0, 0, 0) for "nothing here".

    The origin must stand several times, and more than twice as often as any other point. So a lattice, and a cloud
    that was filled up by repeating its points, keep their origin.
    """
    if np.count_nonzero(points[:, 0] == 0) >= _LEAST_REPEATS:
        is_zero = is_origin(points[:, :3])
        count = np.count_nonzero(is_zero)
        if _LEAST_REPEATS <= count < len(points) and count > 2 * _repeats(points[~is_zero]).max():
            return is_zero
    return np.zeros(len(points), bool)


def _is_absent(points: np.ndarray, options: ReadOptions) -> np.ndarray:
    if options.zeros == "absent":
        return is_origin(points)
    if options.zeros == "points" or points.shape[1] < 3 or (options.columns == "all" and not options.asks):
        return np.zeros(len(points), bool)
    is_suspect = is_placeholder(points)
    if options.asks and is_suspect.any():
        flag = option("zeros")
        raise OpenQuestion(
            f"{is_suspect.sum():,} of its {len(points):,} points are (0, 0, 0), which could be padding, or a part that "
            f"has collapsed. Add {flag} absent to drop them, or {flag} points."
        )
    return is_suspect


def _repeats(points: np.ndarray) -> np.ndarray:
    """How often each distinct point stands. Distinct points hardly ever share their shadow on a skew line."""
    shadows = points[:, 0] * 1.0 + points[:, 1] * np.pi + points[:, 2] * np.e
    return np.unique(shadows, return_counts=True)[1]


def _size(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max())


def _loose_points(mesh: Shape) -> str:
    """A cloud with a marker, such as a camera's pyramid, looks like a mesh that has lost most of its faces."""
    is_corner = np.zeros(len(mesh.points), bool)
    is_corner[mesh.triangles] = True
    loose = mesh.points[~is_corner]
    corners = mesh.points[is_corner]
    if len(loose) < _LEAST_LOOSE:
        return ""
    is_tiny = mesh.areas.sum() < 0.05 * _size(loose) ** 2 and 10 * len(loose) > len(corners)
    if len(loose) <= len(corners) and not is_tiny:
        return ""
    apart = k_nearest(thinned(loose, _SAMPLE), mesh.cloud(16 * _SAMPLE), 1).distances
    if np.median(apart) < _ON_SURFACE * _size(corners):
        return ""
    return f"{len(loose):,} of its {len(is_corner):,} points belong to no face"


def _dummy_faces(mesh: Shape) -> str:
    """Some programs join a cloud's points three by three, so that mesh loaders keep them."""
    count = len(mesh.triangles)
    if count < _LEAST_DUMMIES:
        return ""
    corners = mesh.triangles.ravel()
    if np.bincount(corners).max() == 1 and len(_repeats(mesh.points[corners])) > 0.9 * len(corners):
        return f"none of its {count:,} triangles touches another"
    sample = mesh.points[thinned(mesh.triangles, _SAMPLE)]
    size = _size(sample.reshape(-1, 3))
    longest_edges = np.linalg.norm(sample - np.roll(sample, 1, axis=1), axis=2).max(1)
    if np.median(longest_edges) < size / 4 or mesh.areas.sum() < 30 * size**2:
        return ""
    slants = np.abs(mesh.face_normals[:_SAMPLE]).round(4)  # fins, shelves and leaves have parallel triangles
    is_tangle = len(np.unique(slants, axis=0)) >= 0.9 * len(slants)
    return f"its {count:,} triangles cut through it in all directions" if is_tangle else ""
