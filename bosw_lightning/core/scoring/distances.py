"""How far each point of one shape is from another: from its nearest point or, for a mesh, from its triangles."""

import math
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import Nearest, nearest_points
from bosw_lightning.core.kernels.surfaces import nearest_triangles, surface_of

from .options import SURFACE_POINTS, ScoreOptions

OUTPUT_SEED = 1
TARGET_SEED = 2
SECOND_SEED = 3  # two sides that shared a stream could seem closer than they are
_SAMPLES_PER_VOXEL = 4
_MOST_VOXEL_SAMPLES = 20_000_000
_CHUNK_POINTS = 1 << 20


class OneWay(NamedTuple):
    """From the points of a ``cloud`` to the ``nearest`` points or triangles of the ``other`` shape."""

    cloud: Shape
    other: Shape
    nearest: Nearest

    def normal_consistency(self) -> float | None:
        """The mean absolute cosine between a point's normal and its nearest's, where both have one."""
        normals = self.cloud.normals
        others = self.other.face_normals if self.other.is_mesh else self.other.normals
        if normals is None or others is None:
            return None
        summed = count = 0.0
        for first in range(0, len(normals), _CHUNK_POINTS):
            part = slice(first, first + _CHUNK_POINTS)
            pairs = normals[part].astype(np.float64), others[self.nearest.indices[part]].astype(np.float64)
            lengths = np.sqrt(_dots(pairs[0], pairs[0]) * _dots(pairs[1], pairs[1]))
            is_known = (lengths > 0) & (lengths < math.inf)
            summed += (np.abs(_dots(*pairs))[is_known] / lengths[is_known]).sum()
            count += is_known.sum()
        return summed / count if count else None


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def voxel_means(cloud: Shape, size: float) -> Shape:
    """The mean of each cell of a grid. As in Open3D, the grid starts half a cell before the cloud."""
    low = cloud.points.min(0)
    spans = np.floor(np.ptp(cloud.points, axis=0) / size + 1.5)
    if not spans.prod() < 2**62:
        raise BoswError(f"{option('voxel')} {size:g} is far too small for a shape of this size. Mind its units.")
    keys = np.zeros(len(cloud.points), np.int64)
    for values, start, span in zip(cloud.points.T, low, spans):
        keys = keys * int(span) + ((values - start) / size + 0.5).astype(np.int64)
    _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def means(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(cells, column) / counts for column in values.T], 1)

    features = {} if cloud.normals is None else {"normals": means(cloud.normals)}
    return Shape(means(cloud.points - low) + low, features=features)


def _measured_from(shape: Shape, seed: int, options: ScoreOptions) -> Shape:
    """A cloud is measured from all of its points, and a mesh from points that are spread over it."""
    if not shape.is_mesh:
        return shape
    count = options.n_points if options.between_samples and options.n_points else SURFACE_POINTS
    if options.voxel is None:
        return shape.sampled(count, seed)
    to_fill = min(_SAMPLES_PER_VOXEL * shape.areas.sum() / options.voxel**2, _MOST_VOXEL_SAMPLES)
    return voxel_means(shape.sampled(max(count, int(to_fill)), seed), options.voxel)


def both_ways(output: Shape, target: Shape, options: ScoreOptions) -> tuple[OneWay, OneWay]:
    """From the output to the target, and back."""
    clouds = _measured_from(output, OUTPUT_SEED, options), _measured_from(target, TARGET_SEED, options)
    trees = [tree_of(cloud.points) for cloud in clouds]

    def one_way(start: int, end: int, shape: Shape) -> OneWay:
        if shape.is_mesh and not options.between_samples:
            surface = surface_of(shape.points, shape.triangles)
            return OneWay(clouds[start], shape, nearest_triangles(trees[start], surface))
        return OneWay(clouds[start], clouds[end], nearest_points(trees[start], trees[end]))

    return one_way(0, 1, target), one_way(1, 0, output)
