"""From two shapes to the pose that lays one on the other, or to a refusal."""

from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.scoring.distances import OUTPUT_SEED, TARGET_SEED

from . import NoPose
from .fitting import NEAR, Fit, Surfaces, fit_of, refined
from .poses import distinct, moved
from .starts import axis_starts, pair_starts
from .surfaces import Body, Scene

_CELLS = 60  # across the target
_ROUNDS = ((250, 8, 24), (1000, 10, 8))  # on the coarse surfaces: points, steps, and how many poses go on
_FINE_POINTS = 2000
_JUDGED_POINTS = 8000
_FINAL_POINTS = 20_000
_FINE_STEPS = 20
_FINAL_STEPS = 6
_BLUR = 2.2  # the tolerance is at least this times the thickness of a blurred output
_BLURRED_COVER = 0.75  # such an output fits if this share of each side is near the other
_LEAST_TOUCHING = 0.15, 0.08  # the share that touches, of one side and of both
_CONTACTS = 0.72, 0.95  # the least contact, and a clean one
_TIES = 0.68, 0.95  # at those, the share of the best merit from which another pose fits about as well
_OTHER_SCORES = 1.15  # the ratio of two mean distances
_MOST_DRIFT = 6  # cells. A pose that ICP moves farther was not given in place.
_DOUBT = 0.15  # the lead in merit that beats the given pose, if that has no sharpness at all
_SHARPER = 1.03
_AS_SHARP = 0.85
_FLATNESS = 0.7, 0.9, 0.95  # any two objects can meet on a flat side, so the flatter a contact is,
_LEAST_SHARPNESS = 0.4, 0.6, 1.0  # the sharper it must be


class Alignment(NamedTuple):
    """``transform`` (4, 4) moves the output onto the target. ``overlap`` is the share of it that then lies there."""

    transform: np.ndarray
    overlap: float


def _scenes(output: Shape, target: Shape, has_scale: bool) -> tuple[Scene, Scene]:
    """The target measures 1. So does an output whose scale is free, on a finer grid, since it may have to grow."""
    x = Body(output, OUTPUT_SEED)
    y = Body(target, TARGET_SEED)
    if output.points.shape[1] != 3 or not (x.size and y.size):
        raise BoswError(f"{option('align')} needs 3-D shapes of more than one point. Leave it out.")
    if has_scale:
        return Scene(x, x.size, 0.7 / _CELLS), Scene(y, y.size, 1 / _CELLS)
    cell = np.clip(1.5 * x.size / y.size, 0.5, 1) / _CELLS
    return Scene(x, y.size, cell), Scene(y, y.size, cell)


def _shortlist(x: Scene, y: Scene, coarse: Surfaces) -> np.ndarray:
    by_axes = axis_starts(x.coarse.points, y.coarse.points, coarse.has_scale)
    poses = np.concatenate([by_axes, pair_starts(x, y, coarse.has_scale)])
    for count, steps, kept in _ROUNDS:
        poses = refined(poses, coarse, count, steps, NEAR)
        poses = poses[np.argsort(-fit_of(poses, coarse, 2 * count).merit)]
        poses = poses[distinct(poses, x.coarse.points, coarse.cell / 2, kept)]
    return poses


def _touches_cleanly(fit: Fit) -> np.ndarray:
    is_large = (fit.touching.max(1) >= _LEAST_TOUCHING[0]) & (fit.touching.min(1) >= _LEAST_TOUCHING[1])
    return is_large & (fit.contact >= _CONTACTS[0])


def _is_clearly_beaten(fit: Fit, pose: int) -> bool:
    """More overlap alone is no proof, since parts of two scans can often slide farther over each other."""
    leads = fit.merit > (1 + _DOUBT * (1 - fit.sharpness[pose])) * fit.merit[pose]
    is_sharper = fit.sharpness > _SHARPER * fit.sharpness[pose]
    covers = fit.is_whole & (fit.sharpness > _AS_SHARP * fit.sharpness[pose])
    return bool((leads & (is_sharper | covers)).any())


def _has_rival(fit: Fit, best: int) -> bool:
    """A pose that differs by a symmetry of the target gives the same distances, and is no rival."""
    ratios = (fit.mean + 0.1) / (fit.mean[best] + 0.1)
    differs = np.maximum(ratios, 1 / ratios).max(1) > _OTHER_SCORES
    ties = fit.merit > np.interp(fit.contact[best], _CONTACTS, _TIES) * fit.merit[best]
    return bool((differs & ties).any())


def _chosen(fit: Fit, as_given: list[int], has_searched: bool, is_blurred: bool) -> int:
    """``as_given`` are the poses that were refined from the given one, and stayed near it."""
    is_cover = fit.near.min(1) >= _BLURRED_COVER if is_blurred else fit.is_whole
    fits = _touches_cleanly(fit) | is_cover
    for pose in as_given:
        if fits[pose] and not _is_clearly_beaten(fit, pose):
            return pose
    best = int(fit.merit.argmax())
    if not fits[best]:
        fix = "Check that both show one object, in one unit" if has_searched else f"Leave out {option('in_place')}"
        raise NoPose(f"no pose {'' if has_searched else 'near the given one '}lays it on its target. {fix}.")
    if has_searched and not is_cover[best]:
        fix = f"Move it roughly into place, and add {option('in_place')}."
        if _has_rival(fit, best):
            raise NoPose(f"two unlike poses fit it about as well, and give other scores. {fix}")
        if fit.sharpness[best] < np.interp(fit.flat[best].max(), _FLATNESS, _LEAST_SHARPNESS):
            raise NoPose(f"it fits its target only loosely or by a flat side, which leaves its pose open. {fix}")
    return best


def _polished(pose: np.ndarray, fine: Surfaces, is_whole: bool) -> np.ndarray:
    """Heights let a flat shape slide. Between wholes, the distances to the points themselves can settle that."""
    poses = refined(pose[None], fine, _FINAL_POINTS, _FINAL_STEPS, 1.0)
    if not is_whole:
        return poses[0]
    poses = np.concatenate([poses, refined(poses, fine, _JUDGED_POINTS, _FINE_STEPS, NEAR, by_points=True)])
    by_heights, by_points = fit_of(poses, fine, _JUDGED_POINTS).mean.sum(1)
    return poses[int(by_points < 0.99 * by_heights)]


def align(output: Shape, target: Shape, has_scale: bool, in_place: bool) -> Alignment:
    """By a turn, a shift and, if it may, a scale. With ``in_place``, it only refines the pose as given."""
    x, y = _scenes(output, target, has_scale)
    cell = max(y.cell, _BLUR * x.fine.thickness)
    coarse = Surfaces(x.coarse, y.coarse, cell, has_scale)
    fine = Surfaces(x.fine, y.fine, cell, has_scale)
    as_given = y.frame @ np.linalg.inv(x.frame)
    starts = [as_given[None], refined(as_given[None], coarse, _FINE_POINTS, _FINE_STEPS, NEAR)]
    starts += [] if in_place else [_shortlist(x, y, coarse)]
    poses = refined(np.concatenate(starts), fine, _FINE_POINTS, _FINE_STEPS, 1.0)
    fit = fit_of(poses, fine, _JUDGED_POINTS)
    drifts = np.linalg.norm(moved(x.coarse.points, poses[:2] - as_given), axis=2).mean(1)
    staying = np.flatnonzero(drifts < _MOST_DRIFT * cell).tolist()
    best = _chosen(fit, staying, not in_place, is_blurred=cell > 1.2 * y.cell)
    pose = _polished(poses[best], fine, fit.is_whole[best])

    points = moved(x.body.samples.points, pose @ x.frame)
    overlap = np.mean(y.fine.gaps(points).distances < cell)
    return Alignment(np.linalg.inv(y.frame) @ pose @ x.frame, float(overlap))
