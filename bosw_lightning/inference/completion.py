"""Adds the unseen side to a scan. The network guesses several times, and only what it is sure enough of is added."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.io import ReadOptions, Shape, read_shape
from bosw_lightning.core.io.features import white_of
from bosw_lightning.core.io.options import FEATURES
from bosw_lightning.core.io.read import notice_dropped
from bosw_lightning.core.io.write import write_cloud
from bosw_lightning.core.neighbours import k_nearest
from bosw_lightning.core.randomness import stream, thinned
from bosw_lightning.nn.ops import Array
from bosw_lightning.nn.ops.clouds import as_tensor

from .viewpoint import Direction, Viewpoint, in_words, viewpoints

Rebuild = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]

_LEAST_POINTS = 32  # of a scan
_MOST_POINTS = 200_000  # that stand for a scan
_CELLS = 128  # across the grid that evens out a scan's density
_STRAY = 4  # a stray's neighbours are this many times farther away than is usual
_GUESSES = 16
_TRIALS = 8  # guesses, for each viewpoint that is in question
_SEEN_ALL_ROUND = 0.15  # the share of a scan that it hides itself, past which it is no single view
_AS_OPEN = 0.04  # viewpoints whose such shares differ by less are all in question
_TURN = math.radians(6)
_STRETCH = 0.1  # by these, the guesses' inputs differ
_MARGIN = 0.9  # a less likely viewpoint must bring the network's error down to this share

# These are set on simulated views. A guessed point is in doubt by the network's error on the seen side, plus the
# guesses' disagreement there. Its gap to the scan must exceed a multiple of that doubt.
_LEAST_GAP = 1.5
_CAUTION = 2.0  # what a point's doubt costs, against what it gains
_LEAST_UNSEEN = 0.06  # of the guessed surface. Less than this is as likely the network's error as a gap in the scan.
_UNSEEN_PER_HIDDEN = 2  # a scan that hides some of itself may have its back already, so more must seem to be missing
_MOST_ADDED = 4096


class Completion(NamedTuple):
    """The measured points come first, unchanged. An added point has the colour and intensity of the nearest of them."""

    points: np.ndarray
    added: np.ndarray
    colors: np.ndarray | None


class FullCompletion(NamedTuple):
    """An added point's normal is zero, since nothing was measured there."""

    shape: Completion
    normals: np.ndarray | None
    intensity: np.ndarray | None

    def write(self, path: Path) -> None:
        fields = {} if self.normals is None else dict(zip(("nx", "ny", "nz"), self.normals.astype(np.float32).T))
        if self.intensity is not None:
            fields["intensity"] = self.intensity.astype(np.float32).ravel()
        points, added, colors = self.shape
        write_cloud(path, points, colors, **fields, scalar_added=added.astype("u1"))


def read_scan(path: Path, options: ReadOptions) -> Shape:
    """With all else that its points have. A mesh stands for its corners, which are what a scanner measured."""
    shape = read_shape(path, dataclasses.replace(options, features=FEATURES))
    notice_dropped(path, shape.dropped)
    return shape


def scan_of(scan: Array | str | os.PathLike) -> Shape:
    if isinstance(scan, str | os.PathLike):
        return read_scan(Path(scan).expanduser(), ReadOptions())
    values = as_tensor("scan", scan).detach().cpu().double().numpy()
    if values.ndim != 2 or values.shape[1] not in (3, 6):
        raise BoswError(f"a scan must have shape (n, 3), or (n, 6) with colours; it is {values.shape}.")
    features = {"colors": values[:, 3:]} if values.shape[1] == 6 else {}
    return Shape(values[:, :3], features=features).finite()


def _distances(points: np.ndarray, cloud: np.ndarray, rank: int = 1) -> np.ndarray:
    """From each point to its nearest in the cloud, or to the one of this rank."""

    return k_nearest(points, cloud, rank).distances[:, -1]


def _evened(scan: np.ndarray) -> np.ndarray:
    """The mean of each cell of a grid, without strays. A camera measures what is near it more densely."""
    scan = thinned(scan, _MOST_POINTS)
    low, high = np.quantile(scan, [0.02, 0.98], axis=0)
    cells = np.floor((scan - low) * _CELLS / ((high - low).max() or 1))
    _, cell_of, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(cell_of, axis) for axis in scan.T], 1) / counts[:, None]
    if len(means) < _LEAST_POINTS:
        raise BoswError(f"the scan has too few distinct points to complete. It needs at least {_LEAST_POINTS}.")
    apart = _distances(means, means, 9)
    return means[apart <= _STRAY * np.median(apart)]


def _guesses(rebuild: Rebuild, scan: np.ndarray, size: int, count: int) -> np.ndarray:
    """(count, n, 3): the whole shape, from samples of the scan, each mirrored, turned and stretched a little."""
    from scipy.spatial.transform import Rotation

    rng = stream(0)
    draws = rng.uniform(-1, 1, (count, 2, 3))
    scales = 1 + _STRETCH * draws[:, 0]
    scales[1::2, 0] *= -1
    changes = Rotation.from_rotvec(_TURN * draws[:, 1]).as_matrix() * scales[:, None]
    samples = (scan[rng.choice(len(scan), size, replace=len(scan) < size)] @ change for change in changes)
    return np.stack(list(rebuild(samples))) @ np.linalg.inv(changes)


def _error(scan: np.ndarray, guesses: np.ndarray) -> float:
    """How far the guesses are from the side that was seen."""
    return float(np.mean([_distances(thinned(scan, 2000), guess).mean() for guess in guesses]))


def _best_view(
    rebuild: Rebuild, scan: np.ndarray, spacing: float, size: int, views: list[Viewpoint]
) -> Viewpoint | None:
    """A scan that is upside down or inside out fits the network worse. None if no one camera could have taken it."""
    shares = np.array([view.hidden_share(view.into(scan), spacing) for view in views])
    if shares.min() > _SEEN_ALL_ROUND:
        log.info("The scan shows more than one side of the object, so nothing is added.")
        return None
    possible = [view for view, share in zip(views, shares) if share <= shares.min() + _AS_OPEN]
    best = possible[0]
    if len(possible) > 1:
        errors = [_error(view.into(scan), _guesses(rebuild, view.into(scan), size, _TRIALS)) for view in possible]
        if min(errors) < _MARGIN * errors[0]:
            best = possible[int(np.argmin(errors))]
    if best is not views[0]:
        log.warning(
            f"The scan looks as if taken from the direction {in_words(best.axes[:, 2].round(2))}, with "
            f"{in_words(best.axes[:, 1].round(2))} up. If not, set {option('camera')} and {option('up')}."
        )
    return best


def _worth_adding(points: np.ndarray, gaps: np.ndarray, doubts: np.ndarray, guessed: int, measured: int) -> np.ndarray:
    """Of the unseen ones among all ``guessed`` points, those that should lower the Chamfer distance.

    An added point lowers the mean distance from the surface to the cloud, and raises that from the cloud to the
    surface. The guesses stand in for the surface. The largest gaps are filled first, for as long as that pays.
    """
    chosen: list[np.intp] = []
    remaining = (gaps - doubts).clip(0)
    is_open = np.ones(len(points), bool)
    while len(chosen) < _MOST_ADDED and is_open.any():
        best = np.where(is_open, remaining / doubts, -1).argmax()
        apart = np.linalg.norm(points - points[best], axis=1)
        gains = (remaining - apart).clip(0)
        if gains.sum() / guessed > _CAUTION * doubts[best] / measured:
            chosen.append(best)
            remaining -= gains
        is_open &= apart > remaining[best] / 2
        is_open[best] = False
    return points[chosen]


def _unseen(rebuild: Rebuild, scan: np.ndarray, spacing: float, size: int, view: Viewpoint) -> np.ndarray:
    """The points to add, in the view's frame."""
    guesses = _guesses(rebuild, scan, size, _GUESSES)
    points = guesses.reshape(-1, 3)
    is_hidden = view.hides(scan, points, spacing)
    hidden = points[is_hidden]
    gaps = _distances(hidden, scan)

    # The network errs if it misses what was seen, and also if it fills space that the camera saw to be empty.
    missed = _error(scan, guesses)
    invented = 0.0 if is_hidden.all() else _distances(points[~is_hidden], scan).mean()
    disagreement = np.mean([_distances(hidden, guess) for guess in guesses], 0)
    doubts = max(missed, invented) + disagreement
    is_unseen = gaps > _LEAST_GAP * doubts
    least_share = max(_LEAST_UNSEEN, _UNSEEN_PER_HIDDEN * view.hidden_share(scan, spacing))
    if is_unseen.sum() <= least_share * len(points):
        return points[:0]
    return _worth_adding(hidden[is_unseen], gaps[is_unseen], doubts[is_unseen], len(points), len(scan))


def complete_scan(
    rebuild: Rebuild, size: int, shape: Shape, camera: Direction | None, up: Direction | None
) -> FullCompletion:
    """``rebuild`` maps clouds of ``size`` points, seen from +Z, to whole shapes in the same coordinates."""

    measured = shape.points
    if measured.shape[1] != 3:
        raise BoswError(f"its points have {measured.shape[1]} coordinates. Give a scan with three.")
    scan = _evened(measured)
    spacing = float(np.median(_distances(scan, scan, 3)))
    view = _best_view(rebuild, scan, spacing, size, viewpoints(scan, camera, up, shape.viewpoint))
    added = view.back(_unseen(rebuild, view.into(scan), spacing, size, view)) if view else measured[:0]
    if np.array_equal(measured.astype(np.float32), measured):  # so that a file in single precision gives one
        added = added.astype(np.float32)
    sources = thinned(np.arange(len(measured)), _MOST_POINTS)
    rows = np.append(np.arange(len(measured)), sources[k_nearest(added, measured[sources], 1).indices[:, 0]])
    is_added = np.arange(len(rows)) >= len(measured)
    features = {name: values[rows] for name, values in shape.features.items()}
    if "colors" in features:
        features["colors"] = (np.nan_to_num(features["colors"]) / white_of(shape.features["colors"])).clip(0, 1)
    if "normals" in features:
        features["normals"][is_added] = 0
    whole = Completion(np.concatenate([measured, added]), is_added, features.get("colors"))
    return FullCompletion(whole, features.get("normals"), features.get("intensity"))
