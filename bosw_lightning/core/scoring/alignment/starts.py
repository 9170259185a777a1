"""First guesses at a pose: from pairs of points that look alike (Drost et al. 2010), and from the principal axes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bosw_lightning.core.kernels.poses import Field, rate_poses
from bosw_lightning.core.randomness import stream

from .poses import distinct, pose_of
from .surfaces import Patches, Scene

_OUTPUT_PAIRS = 100_000
_TARGET_PAIRS = 400_000
_SHORTEST_PAIR = 5  # cells
_ANGLE_BINS = 12  # in half a turn
_ANGLE_KINDS = 2 * _ANGLE_BINS**3
_LENGTH_STEP = 0.12  # of a length's logarithm
_LENGTH_BINS = 64
_SCALE_STEPS = range(-8, 12)  # so the scale is from 0.4 to 4 times that at which the two have one size
_LARGEST_PLANE = 0.05  # a plane with more than this share of the points counts only as so many
_PROBES = 32, 400
_SHORTLIST = 0.01


def axis_starts(x: np.ndarray, y: np.ndarray, has_scale: bool) -> np.ndarray:
    """The 24 ways to match the principal axes; and since two axes may be alike, those turned by 45° about each."""

    def axes_of(centred: np.ndarray) -> np.ndarray:
        axes = np.linalg.eigh(centred.T @ centred).eigenvectors
        return axes * np.linalg.det(axes)

    scale = np.linalg.norm(y.std(0)) / np.linalg.norm(x.std(0)) if has_scale else 1.0
    eighths = Rotation.from_rotvec(np.vstack([np.zeros(3), np.eye(3)]) * math.pi / 4).as_matrix()
    turns = (eighths[:, None] @ Rotation.create_group("O").as_matrix()).reshape(-1, 3, 3)
    linears = scale * axes_of(y - y.mean(0)) @ turns @ axes_of(x - x.mean(0)).T
    return pose_of(linears, y.mean(0) - linears @ x.mean(0))


def _chances(scene: Scene) -> np.ndarray:
    """Of each point to be drawn. A table or a wall fits in many poses, so it must not drown the rest."""
    points, normals = scene.coarse.points, scene.coarse.normals
    heights = normals @ points[:200].T - np.einsum("ij,ij->i", normals, points)[:, None]
    is_coplanar = (np.abs(normals @ normals[:200].T) > 0.9) & (np.abs(heights) < 2 * scene.cell)
    chances = 1 / np.maximum(is_coplanar.mean(1), _LARGEST_PLANE)
    return chances / chances.sum()


class _Pairs(NamedTuple):
    """A pair's kind is its three angles and its length, which no turn or shift changes. They are sorted by it."""

    frames: np.ndarray
    kinds: np.ndarray


def _pairs(scene: Scene, chances: np.ndarray, count: int, rng: np.random.Generator) -> _Pairs:
    points = scene.coarse.points.astype(np.float32)
    normals = np.vstack([scene.coarse.normals, -scene.coarse.normals]).astype(np.float32)  # their sides are unknown
    drawn = np.repeat(np.arange(len(normals)), rng.multinomial(count, np.tile(chances / 2, 2)))
    ends = drawn, rng.permutation(drawn)
    first, second = (points.take(end, 0, mode="wrap") for end in ends)
    normal, other = (normals.take(end, 0) for end in ends)

    def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", a, b)

    lines = second - first
    lengths = np.sqrt(dots(lines, lines)).clip(1e-9)
    along = lines / lengths[:, None]
    slant = dots(normal, along)
    across = (normal - slant[:, None] * along) / np.sqrt((1 - slant**2).clip(1e-9))[:, None]
    third = np.cross(along, across)
    twist = np.arctan2(dots(other, third), dots(other, across)) + math.pi
    angles = np.stack([np.arccos(slant.clip(-1, 1)), np.arccos(dots(other, along).clip(-1, 1)), twist])
    bins = (angles * (_ANGLE_BINS / math.pi) + 0.5).astype(np.int32)  # right angles lie in the middle of a bin
    sizes = (np.log(lengths) / _LENGTH_STEP + _LENGTH_BINS * 2 / 3).astype(np.int32)
    shape = _ANGLE_BINS, _ANGLE_BINS, 2 * _ANGLE_BINS, _LENGTH_BINS
    kinds = np.ravel_multi_index((*bins, sizes), shape, ("clip", "clip", "wrap", "clip"))
    usable = np.flatnonzero((lengths > _SHORTEST_PAIR * scene.cell) & (np.abs(slant) < 0.8))
    order = usable[kinds[usable].argsort()]
    frames = np.column_stack([along, across, third, (first + second) / 2, lengths])
    return _Pairs(frames.take(order, 0), kinds[order])


def _field(surface: Patches, cell: float) -> Field:
    corner = surface.points.min(0) - 2 * cell
    shape = np.ceil(np.ptp(surface.points, axis=0) / cell).astype(int) + 4
    steps = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    homes = ((surface.points - corner) / cell).astype(int)
    near = np.unique(np.ravel_multi_index((homes[:, None] + steps).reshape(-1, 3).T, shape, "clip"))
    gaps = surface.gaps(corner + (np.column_stack(np.unravel_index(near, shape)) + 0.5) * cell)
    normals = np.zeros((*shape, 3), np.float32)
    normals.reshape(-1, 3)[near] = gaps.normals * np.exp(-0.5 * np.square(gaps.distances / (1.3 * cell)))[:, None]
    return Field(normals, corner.astype(np.float32), cell)


def _matches(x: _Pairs, starts: np.ndarray, scale_step: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """About so many of (a pair of x, a like pair of y). A kind that y has few of is likelier to be matched rightly."""
    kinds = (x.kinds + scale_step).clip(0, len(starts) - 2)
    alike = starts[kinds + 1] - starts[kinds]
    weights = np.where(alike > 0, (alike + 10.0) ** -0.5, 0)
    draws = np.minimum(weights * (count / (weights.sum() or 1)) + rng.random(len(kinds)), alike).astype(int)
    pairs = np.repeat(np.arange(len(kinds)), draws)
    return np.column_stack([pairs, starts[kinds[pairs]] + (rng.random(len(pairs)) * alike[pairs]).astype(int)])


def pair_starts(output: Scene, target: Scene, has_scale: bool) -> np.ndarray:
    """A small output lies near the target in any pose, so each scale gets its own few starts."""
    rng = stream(0)
    chances = _chances(output)
    x = _pairs(output, chances, _OUTPUT_PAIRS, rng)
    y = _pairs(target, _chances(target), _TARGET_PAIRS, rng)
    starts = np.append(0, np.bincount(y.kinds, minlength=_ANGLE_KINDS * _LENGTH_BINS).cumsum())
    field = _field(target.coarse, target.cell)
    oriented = np.hstack([output.coarse.points, output.coarse.normals]).astype(np.float32)
    probes = oriented[rng.choice(len(oriented), _PROBES[1], p=chances)]
    draws, kept = (60_000, 6) if has_scale else (400_000, 80)

    chosen = []
    for scale_step in _SCALE_STEPS if has_scale else [0]:
        matches = _matches(x, starts, scale_step, draws, rng)
        for count in _PROBES:
            poses, ratings = rate_poses(x.frames, y.frames, matches, has_scale, probes[:count], field)
            best = np.argsort(-ratings)[: math.ceil(_SHORTLIST * draws)]
            matches = matches[best]
        ranked = pose_of(poses[best, :, :3], poses[best, :, 3])
        chosen.append(ranked[distinct(ranked, probes[:, :3], 4 * target.cell, kept)])
    return np.concatenate(chosen)
