"""Moves an output onto its target from any pose: many starts, then iterative closest points (ICP) on the best of them.

The rough stages pair points in both directions, so that a free scale cannot shrink the output into the target. The fine
stage measures to the target's own surface, along its normals, where sampling leaves no error.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.shape import Shape, unit_rows
from bosw_lightning.core.kernels.boxes import tree_of
from bosw_lightning.core.kernels.nearest import Nearest, nearest_points
from bosw_lightning.core.kernels.surfaces import nearest_triangles, surface_of
from bosw_lightning.core.meshes import offsets_from
from bosw_lightning.core.randomness import stream

from .distances import OUTPUT_SEED, TARGET_SEED
from .placing import into_unit_ball

_STAGES = ((400, 12, 16), (2000, 20, 6))  # points of each shape, steps, and how many poses go on
_FINE_POINTS = 4000
_FINE_STEPS = 25
_FINAL_POINTS = 20_000
_MOST_TARGET_POINTS = 300_000
_NORMAL_NEIGHBOURS = 10
_SAME_POSE = 0.15  # between two rotation matrices: about six degrees
_OUTLIER = 3  # a point that is this many times the median off counts half
_SETTLED = 1e-7
_UNCOVERED = (
    0.05  # of the target's radius: what the output lacks counts as this far off, so that a part is not stretched
)
_NO_WORSE = 1.01


def _transform(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    transform = np.eye(4)
    transform[:3, :3] = linear
    transform[:3, 3] = shift
    return transform


def _apply(transform: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ transform[:3, :3].T + transform[:3, 3]


def _principal_axes(centred: np.ndarray) -> np.ndarray:
    axes = np.linalg.eigh(centred.T @ centred).eigenvectors
    return axes * np.linalg.det(axes)


def _starts(x: np.ndarray, y: np.ndarray, has_scale: bool) -> list[np.ndarray]:
    """The 24 ways to match the principal axes; and since two axes may be alike, those turned by 45° about each."""
    x_centred = x - x.mean(0)
    y_centred = y - y.mean(0)
    scale = np.linalg.norm(y_centred.std(0)) / np.linalg.norm(x_centred.std(0)) if has_scale else 1.0
    eighths = Rotation.from_rotvec(np.vstack([np.zeros(3), np.eye(3)]) * math.pi / 4).as_matrix()
    turns = (eighths[:, None] @ Rotation.create_group("O").as_matrix()).reshape(-1, 3, 3)
    linears = scale * _principal_axes(y_centred) @ turns @ _principal_axes(x_centred).T
    return [_transform(linear, y.mean(0) - linear @ x.mean(0)) for linear in linears]


def _best_fit(x: np.ndarray, y: np.ndarray, has_scale: bool) -> np.ndarray:
    """The transform that brings each point of x nearest to its partner in y (Umeyama; Horn's symmetric scale)."""
    x_mean = x.mean(0)
    y_mean = y.mean(0)
    x = x - x_mean
    y = y - y_mean
    left, _, right = np.linalg.svd(y.T @ x)
    left[:, 2] *= np.linalg.det(left @ right)
    linear = left @ right
    if has_scale:
        linear *= np.linalg.norm(y) / (np.linalg.norm(x) or 1)
    return _transform(linear, y_mean - linear @ x_mean)


def _roughly(x: np.ndarray, y: np.ndarray, transform: np.ndarray, steps: int, has_scale: bool) -> tuple:
    """Returns the Chamfer distance, and the transform."""
    y_tree = tree_of(y)
    for _ in range(steps):
        x_tree = tree_of(_apply(transform, x))
        there = nearest_points(x_tree, y_tree)
        back = nearest_points(y_tree, x_tree)
        transform = _best_fit(np.vstack([x, x[back.indices]]), np.vstack([y[there.indices], y]), has_scale)
    return there.distances.mean() + back.distances.mean(), transform


def _distinct(poses: list[tuple[float, np.ndarray]], count: int) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for _, pose in sorted(poses, key=lambda scored: scored[0]):
        scale = np.linalg.norm(pose[:3, 0])
        if all(np.linalg.norm((pose - other)[:3, :3]) > _SAME_POSE * scale for other in kept):
            kept.append(pose)
    return kept[:count]


class _Surface:
    """A shape that gives each point its offset from the nearest place, and the normal there."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape if shape.is_mesh else shape.sampled(_MOST_TARGET_POINTS, TARGET_SEED)
        self.index: Any = surface_of(shape.points, shape.triangles) if shape.is_mesh else tree_of(self.shape.points)

    def nearest(self, points: np.ndarray) -> Nearest:
        return (nearest_triangles if self.shape.is_mesh else nearest_points)(tree_of(points), self.index)

    @cached_property
    def _point_normals(self) -> np.ndarray:
        points = self.shape.points
        neighbours = KDTree(points).query(points, list(range(1, 1 + min(_NORMAL_NEIGHBOURS, len(points)))))[1]
        around = points[neighbours] - points[neighbours].mean(1, keepdims=True)
        return np.linalg.eigh(around.mT @ around).eigenvectors[..., 0]

    def offsets_and_normals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, indices = self.nearest(points)
        if not self.shape.is_mesh:
            return points - self.shape.points[indices], self._point_normals[indices]
        offsets = offsets_from(points, self.shape, indices)
        return offsets, np.where(distances[:, None] > _SETTLED, unit_rows(offsets), self.shape.face_normals[indices])


def _finely(x: np.ndarray, target: _Surface, transform: np.ndarray, has_scale: bool) -> np.ndarray:
    """Gauss-Newton steps on the distances along the normals. Points that lie far off, as in a dent, count little."""
    for _ in range(_FINE_STEPS):
        moved = _apply(transform, x)
        offsets, normals = target.offsets_and_normals(moved)
        distances = np.linalg.norm(offsets, axis=1)
        weights = 1 / np.hypot(1, distances / (_OUTLIER * np.median(distances) + _SETTLED))
        heights = (offsets * normals).sum(1)
        growth = (moved * normals).sum(1) - heights  # as if the target shrank, which gives the output no gain by size
        slopes = np.column_stack([np.cross(moved, normals), normals, growth * has_scale])
        step = np.linalg.lstsq(slopes * weights[:, None], -heights * weights, rcond=1e-4)[0]
        linear = Rotation.from_rotvec(step[:3]).as_matrix() * math.exp(np.clip(step[6], -0.1, 0.1))
        transform = _transform(linear, step[3:6]) @ transform
        if np.abs(step).max() < 0.01 * np.median(distances) + _SETTLED:
            break
    return transform


def alignment(output: Shape, target: Shape, has_scale: bool) -> np.ndarray:
    """The matrix (4, 4) that moves the output onto the target: by a turn, a shift and, if it may, a scale."""
    if output.points.shape[1] != 3 or not (
        np.ptp(output.corners, axis=0).any() and np.ptp(target.corners, axis=0).any()
    ):
        raise BoswError(f"{option('align')} needs 3-D shapes of more than one point. Leave it out.")
    target_frame = into_unit_ball(target)
    output_frame = into_unit_ball(output)
    if not has_scale:
        output_frame[:3] *= target_frame[0, 0] / output_frame[0, 0]
    output = output.moved(output_frame)
    target = target.moved(target_frame)
    rng = stream(0)
    x = rng.permutation(output.sampled(_FINAL_POINTS, OUTPUT_SEED).points)
    y = rng.permutation(target.sampled(_FINAL_POINTS, TARGET_SEED).points)

    poses = _starts(x, y, has_scale)
    for count, steps, kept in _STAGES:
        poses = _distinct([_roughly(x[:count], y[:count], pose, steps, has_scale) for pose in poses], kept)

    surface = _Surface(target)
    output_surface = _Surface(output)
    as_it_lies = target_frame @ np.linalg.inv(output_frame)  # the best start for a part, whose axes mislead

    def misfit(pose: np.ndarray) -> float:
        there = surface.nearest(_apply(pose, x)).distances.mean()
        back = output_surface.nearest(_apply(np.linalg.inv(pose), y)).distances * np.linalg.norm(pose[:3, 0])
        return there + np.minimum(back, _UNCOVERED).mean()

    refined = [_finely(x[:_FINE_POINTS], surface, pose, has_scale) for pose in [as_it_lies, *poses]]
    best = min([as_it_lies, *refined, *poses], key=misfit)
    polished = _finely(x, surface, best, has_scale)
    if misfit(polished) <= _NO_WORSE * misfit(best):
        best = polished
    return np.linalg.inv(target_frame) @ best @ output_frame
