"""A shape as alignment sees it: a surface with normals, coarsely and in full."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.io.shape import Shape, unit_rows
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import nearest_points
from bosw_lightning.core.kernels.surfaces import nearest_triangles, surface_of
from bosw_lightning.core.meshes import offsets_from
from bosw_lightning.core.neighbours import k_nearest
from bosw_lightning.core.randomness import stream
from bosw_lightning.core.scoring.distances import voxel_means

_SAMPLES = 50_000
_FLOATER_SAMPLES = 10_000
_FLOATER_NEIGHBOURS = 6
_FLOATER_GAP = 3.5  # a floater's neighbours are so many times as far off as most points' are
_NORMAL_NEIGHBOURS = 12


class Gaps(NamedTuple):
    """To points from the nearest points of a surface, with its normals there. ``distances`` are from its patches."""

    offsets: np.ndarray
    normals: np.ndarray
    distances: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return np.einsum("...j,...j->...", self.offsets, self.normals)


class Patches:
    """A cloud, each of whose points stands for a small flat patch."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = stream(0).permutation(points)
        self.tree = tree_of(self.points)
        distances, neighbours = k_nearest(self.points, self.points, min(_NORMAL_NEIGHBOURS, len(points)))
        around = self.points[neighbours] - self.points[neighbours].mean(1, keepdims=True)
        spreads, axes = np.linalg.eigh(around.mT @ around)
        self.normals = axes[..., 0]
        self.thickness = float(np.median(spreads[:, 0] / neighbours.shape[1]).clip(0) ** 0.5)
        self.radius = float(np.median(distances[:, min(3, len(points) - 1)]))

    def gaps(self, points: np.ndarray) -> Gaps:
        distances, indices = nearest_points(tree_of(points), self.tree)
        gaps = Gaps(points - self.points.take(indices, 0), self.normals.take(indices, 0), distances)
        return gaps._replace(distances=np.maximum(np.abs(gaps.heights), distances - self.radius))


class Faces:
    """A mesh, and points that are spread over it."""

    thickness = 0.0

    def __init__(self, mesh: Shape, samples: Shape) -> None:
        self.mesh = mesh
        self.tree = surface_of(mesh.points, mesh.triangles)
        self.points = samples.points
        self.normals = unit_rows(samples.features["normals"])

    def gaps(self, points: np.ndarray) -> Gaps:
        distances, faces = nearest_triangles(tree_of(points), self.tree)
        return Gaps(offsets_from(points, self.mesh, faces), self.mesh.face_normals[faces], distances)


Surface = Patches | Faces


def _without_floaters(points: np.ndarray) -> np.ndarray:
    others = points[:: 1 + len(points) // _FLOATER_SAMPLES]
    gaps = k_nearest(points, others, min(_FLOATER_NEIGHBOURS, len(others)), slack=0.5).distances[:, -1]
    return points[gaps <= _FLOATER_GAP * np.median(gaps)] if np.median(gaps) else points


class Body:
    """One of the pair. Its ``centre`` and ``size`` are those of the bulk of its points, which floaters do not move."""

    def __init__(self, shape: Shape, seed: int) -> None:
        self.shape = shape
        self.samples = shape.sampled(_SAMPLES, seed)
        points = self.samples.points
        if not shape.is_mesh:
            origin = np.median(points, axis=0)
            unit = np.abs(points - origin).max() or 1.0
            points = origin + unit * _without_floaters(stream(0).permutation(np.unique(points, axis=0) - origin) / unit)
        self.bulk = points
        self.centre = points.mean(0)
        unit = np.abs(points - self.centre).max() or 1.0
        self.size = float(2.2 * unit * np.quantile(np.linalg.norm((points - self.centre) / unit, axis=1), 0.95))


class Scene:
    """A body with its centre at the origin, in some ``unit`` of length. It is ``coarse`` on a grid of ``cell``."""

    def __init__(self, body: Body, unit: float, cell: float) -> None:
        self.body = body
        self.frame = np.eye(4)
        self.frame[:3, 3] = -body.centre
        self.frame[:3] /= unit
        self.bulk = (body.bulk - body.centre) / unit
        self.cell = cell
        self.coarse = Patches(voxel_means(Shape(self.bulk), cell).points)

    @cached_property
    def fine(self) -> Surface:
        if self.body.shape.is_mesh:
            return Faces(self.body.shape.moved(self.frame), self.body.samples.moved(self.frame))
        return Patches(self.bulk)
