"""What a file means, where that is not what it literally holds: points that are not there, and faces of no surface."""

import dataclasses

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.randomness import thinned

from .options import OpenQuestion, ReadOptions
from .shape import Shape

_LEAST_REPEATS = 3  # of (0, 0, 0)
_SAMPLE = 2048  # points that stand for a large file
_LEAST_LOOSE = 32  # points that no face uses, and that could be a cloud
_ON_SURFACE = 0.03  # a point this near to a mesh, as a share of its size, is a leftover of that mesh
_MARKER_SHARE = 0.1  # a marker has at most this share of the file's points,
_MARKER_AREA = 0.05  # or this share of the square of the cloud's size as its area
_LEAST_DUMMIES = 16  # fewer faces that do not touch may well be meant
_LONG_EDGE = 0.25  # of the shape's size


def is_placeholder(points: np.ndarray) -> np.ndarray:
    """Which rows are a sensor's or a loader's (0, 0, 0) for "nothing here".

    The origin must stand several times, and more than twice as often as any other point. So a lattice, and a cloud
    that was filled up by repeating its points, keep their origin.
    """
    is_origin = points[:, 0] == 0
    if np.count_nonzero(is_origin) >= _LEAST_REPEATS:
        is_origin &= ~points[:, 1:3].any(1)
    count = np.count_nonzero(is_origin)
    if _LEAST_REPEATS <= count < len(points) and count > 2 * _repeats(points[~is_origin]).max():
        return is_origin
    return np.zeros(len(points), bool)


def as_meant(shape: Shape, options: ReadOptions) -> Shape:
    shape = shape.finite()
    if options.read_as == "points" or not shape.is_mesh:
        return _as_cloud(shape, options)
    if options.read_as == "mesh":
        return shape
    if _has_dummy_faces(shape):
        return _as_cloud(shape, options)
    if (is_marker := _marker_in(shape)) is not None:
        return _as_cloud(shape.only(~is_marker), options)
    return shape


def _as_cloud(shape: Shape, options: ReadOptions) -> Shape:
    cloud = dataclasses.replace(shape, triangles=shape.triangles[:0])
    if options.columns == "all" or cloud.points.shape[1] < 3:
        return cloud
    return cloud.without_absent(is_placeholder(cloud.points))


def _repeats(points: np.ndarray) -> np.ndarray:
    """How often each distinct point stands. Distinct points hardly ever share their shadow on a skew line."""
    shadows = points[:, 0] * 1.0 + points[:, 1] * np.pi + points[:, 2] * np.e
    return np.unique(shadows, return_counts=True)[1]


def _size(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max())


def _question(what: str) -> BoswError:
    flag = option("data.read_as")
    return OpenQuestion(f"{what}, so it could be a cloud or a mesh. Say which with {flag} points, or {flag} mesh.")


def _has_dummy_faces(shape: Shape) -> bool:
    """Some programs join a cloud's points three by three, so that mesh loaders keep them.

    A surface's triangles meet at their corners. These do not, or else they cut through the shape in all directions.
    """
    count = len(shape.triangles)
    if count < _LEAST_DUMMIES:
        return False
    corners = shape.points[thinned(shape.triangles, _SAMPLE)]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    size = _size(corners.reshape(-1, 3))
    are_long = np.median(edges.max(1)) > _LONG_EDGE * size

    every_corner = shape.triangles.ravel()
    stand_apart = np.bincount(every_corner).max() == 1 and len(_repeats(shape.points[every_corner])) > 0.9 * 3 * count
    if not stand_apart:
        return bool(are_long and shape.areas.sum() > 30 * size**2 and not _has_flat_parts(shape))
    if are_long:
        return True

    from scipy.spatial import KDTree

    gaps = KDTree(shape.points).query(corners[:, 0], [2])[0]
    if np.median(gaps) < 0.2 * np.median(edges.min(1)):  # they nearly meet, as in an STL with noise
        return False
    raise _question(f"none of its {count:,} triangles touches another")


def _has_flat_parts(shape: Shape) -> bool:
    """Whether some triangles are parallel, as in anything with fins, shelves or leaves."""
    slants = np.abs(shape.face_normals[:_SAMPLE]).round(4)
    return len(np.unique(slants, axis=0)) < 0.9 * len(slants)


def _marker_in(shape: Shape) -> np.ndarray | None:
    """In a cloud that comes with a small mesh, such as a camera's pyramid: which points are the mesh's. Else None."""
    is_corner = np.zeros(len(shape.points), bool)
    is_corner[shape.triangles] = True
    corners = np.count_nonzero(is_corner)
    least = max(_LEAST_LOOSE, _MARKER_SHARE * corners)
    if len(is_corner) - corners < least:
        return None

    from scipy.spatial import KDTree

    loose = shape.points[~is_corner]
    some = thinned(loose, _SAMPLE)
    apart = KDTree(shape.cloud(16 * _SAMPLE)).query(some)[0]
    off_surface = len(loose) * np.mean(apart > _ON_SURFACE * _size(shape.points[is_corner]))
    if off_surface < least:
        return None
    is_small = shape.areas.sum() < _MARKER_AREA * _size(np.quantile(some, [0.1, 0.9], axis=0)) ** 2
    if is_small or corners < _MARKER_SHARE * off_surface:
        cloud = KDTree(loose)
        spacing = cloud.query(some, [2])[0].max()
        is_apart = cloud.query(shape.points[is_corner])[0].max() > 2 * spacing
        return is_corner & is_apart  # a stray face between the cloud's own points takes none of them away
    if off_surface > corners:
        raise _question(f"{len(loose):,} of its {len(is_corner):,} points belong to no face")
    return None
