"""Refines poses by iterative closest points (ICP), and judges them. Both work on many poses at once."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .poses import moved, pose_of, scales_of
from .surfaces import Gaps, Surface

NEAR = 3.0  # cells. A point that is farther off is clutter, or a part that the other side lacks.
_EXACT = 1 / 16  # cells. No point counts as closer than this.
_NARROWING = 0.6
_NOISE_QUANTILE = 0.3
_NOISE_WIDTHS = 8  # for Gaussian noise, this times that quantile is three deviations
_SETTLED = 1e-8
_WHOLE = 0.9  # of each side's points, the share that is near the other side
_WHOLE_GAIN = 1.5  # in merit, for a pose that leaves no point out
_CONTACT = 0.75  # cells
_OVER = 0.7  # a point is over a surface, and not past its rim, if its height is this share of its distance
_PAST_RIM = 0.05  # the weight of a point past the rim, which would drag two scans over each other


def _gaps(source: Surface, count: int, poses: np.ndarray, other: Surface) -> tuple[np.ndarray, Gaps, np.ndarray]:
    """For each pose: some points of the source, their gaps, and how alike their normals are to the other's."""
    points = moved(source.points[:count], poses)
    gaps = Gaps(*(each.reshape(*points.shape[:2], *each.shape[1:]) for each in other.gaps(points.reshape(-1, 3))))
    normals = source.normals[:count] @ (poses[:, :3, :3] / scales_of(poses)[:, None, None]).mT
    return points, gaps, np.square(np.einsum("pij,pij->pi", normals, gaps.normals))


def _noise(distances: np.ndarray, cell: float) -> np.ndarray:
    ordered = np.sort(distances, 1)
    ranks = (_NOISE_QUANTILE * (ordered < NEAR * cell).sum(1)).astype(int)
    return ordered[np.arange(len(ordered)), ranks]


class Surfaces(NamedTuple):
    """The two sides, at one level of detail. A ``cell`` is the unit of all tolerances."""

    output: Surface
    target: Surface
    cell: float
    has_scale: bool


def refined(
    poses: np.ndarray, surfaces: Surfaces, count: int, steps: int, width: float, by_points: bool = False
) -> np.ndarray:
    """Gauss-Newton steps on the heights of ``count`` points over the target, or on their distances from its points.

    A point's weight fades over a ``width`` in cells, which narrows step by step until it meets the noise.
    """
    output, target, cell, has_scale = surfaces
    poses = poses.copy()
    widths = np.full(len(poses), width * cell)
    active = np.arange(len(poses))
    for _ in range(steps):
        points, gaps, likeness = _gaps(output, count, poses[active], target)
        if by_points:
            lengths = np.linalg.norm(gaps.offsets, axis=2)
            gaps = Gaps(gaps.offsets, gaps.offsets / lengths.clip(1e-300)[..., None], lengths)
        _, normals, distances = gaps
        heights = gaps.heights
        weights = (0.2 + likeness) / np.square(1 + np.square(distances / widths[active, None]))
        weights *= np.where(np.abs(heights) >= _OVER * distances, 1, _PAST_RIM)
        growth = np.einsum("pij,pij->pi", points, normals) - heights  # as if the target shrank: size then gains nothing
        slopes = np.dstack([np.cross(points, normals), normals, growth * has_scale])
        weighted = (slopes * weights[..., None]).mT
        damping = 1e-5 * np.eye(7) * (weights.sum(1) + 1e-300)[:, None, None]
        step = -np.linalg.solve(weighted @ slopes + damping, weighted @ heights[..., None])[..., 0]
        lengths = np.linalg.norm(step, axis=1)
        step *= np.minimum(1, 0.25 / lengths.clip(1e-300))[:, None]
        linear = Rotation.from_rotvec(step[:, :3]).as_matrix() * np.exp(step[:, 6, None, None])
        poses[active] = pose_of(linear, step[:, 3:6]) @ poses[active]

        before = widths[active]
        noise = _noise(distances, cell)
        widths[active] = np.clip(_NOISE_WIDTHS * noise, np.maximum(_NARROWING * before, _EXACT * cell), width * cell)
        active = active[(lengths > 0.05 * noise + _SETTLED) | (widths[active] < 0.9 * before)]
        if not len(active):
            break
    return poses


class Fit(NamedTuple):
    """Each has a row for each pose, and two columns: for the output's points, and for the target's."""

    close: np.ndarray  # the mean credit of a point: 1 on the other surface, and 0 from NEAR on
    near: np.ndarray  # the share of points that are within NEAR
    over: np.ndarray  # the share that are also not past the other surface's rim
    touching: np.ndarray  # the share that are within _CONTACT
    mean: np.ndarray  # the mean distance, in cells
    flat: np.ndarray  # of the points that touch, about the share whose normals point along one line

    @property
    def is_whole(self) -> np.ndarray:
        """Whether the two cover each other."""
        return self.near.min(1) >= _WHOLE

    @property
    def sharpness(self) -> np.ndarray:
        """Surfaces that belong together lie on each other where they meet. Others only pass near."""
        return self.close.sum(1) / self.over.sum(1).clip(1e-9)

    @property
    def contact(self) -> np.ndarray:
        """Of the points that are over the other surface, the share that touch it; on the side where that is higher."""
        return (self.touching / self.over.clip(1e-9)).max(1)

    @property
    def merit(self) -> np.ndarray:
        """By the harmonic mean of the two sides, which no output can win by shrinking."""
        shared = 2 * self.close.prod(1) / self.close.sum(1).clip(1e-9)
        return shared * self.sharpness**2 * np.interp(self.near.min(1), (_WHOLE, 1), (1, _WHOLE_GAIN))


def fit_of(poses: np.ndarray, surfaces: Surfaces, count: int) -> Fit:
    output, target, cell, _ = surfaces
    ways = (output, poses, target, 1 / cell), (target, np.linalg.inv(poses), output, scales_of(poses)[:, None] / cell)
    sides = []
    for source, moves, other, in_cells in ways:
        _, gaps, likeness = _gaps(source, count, moves, other)
        cells = gaps.distances * in_cells
        is_over = (cells < NEAR) & (np.abs(gaps.heights) >= _OVER * gaps.distances - _SETTLED)
        credits = np.log(NEAR / cells.clip(_EXACT, NEAR)) / np.log(NEAR / _EXACT) * (0.25 + 0.75 * likeness)
        lengths = np.linalg.norm(gaps.offsets, axis=2) * in_cells
        touches = is_over & (cells < _CONTACT)
        spread = (gaps.normals * (touches * likeness)[..., None]).mT @ gaps.normals
        flat = np.linalg.eigvalsh(spread)[:, -1] / np.trace(spread, axis1=1, axis2=2).clip(1e-9)
        sides.append([*np.mean([credits * is_over, cells < NEAR, is_over, touches, lengths], 2), flat])
    return Fit(*np.transpose(sides, (1, 2, 0)))
