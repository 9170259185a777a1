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
from bosw_lightning.core.randomness import stream, thinned
from bosw_lightning.nn.ops import Array
from bosw_lightning.nn.ops.clouds import as_tensor

from .viewpoint import Direction, Viewpoint, in_words, viewpoints

Rebuild = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]

_LEAST_POINTS, _MOST_POINTS = 32, 200_000  # of a scan, and of those that stand for it
_CELLS = 128  # across the grid that evens out a scan's density
_STRAY = 4  # a stray's neighbours are this many times farther away than is usual
_GUESSES, _MOST_GUESSES = 16, 512
_TURN, _STRETCH = math.radians(6), 0.1  # by these, the guesses' inputs differ
_MARGIN = 0.9  # a less likely viewpoint must bring the network's error down to this share

# A point helps if it is nearer to the true surface than the scan is. So its gap to the scan must exceed these multiples
# of the network's error on the seen side, and of the guesses' disagreement there. They are set on simulated views.
_ERRORS, _DISAGREEMENTS = 2.0, 2.0
# Added points are less exact than measured ones, so they are as dense as the scan only where much is missing.
_LEAST_DENSITY, _MUCH = 0.25, 0.5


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


def scan_of(given: Array | str | os.PathLike) -> Shape:
    if isinstance(given, str | os.PathLike):
        return read_scan(Path(given).expanduser(), ReadOptions())
    values = as_tensor("scan", given).detach().cpu().double().numpy()
    if values.ndim != 2 or values.shape[1] not in (3, 6):
        raise BoswError(f"a scan must have shape (n, 3), or (n, 6) with colours; it is {values.shape}.")
    features = {"colors": values[:, 3:]} if values.shape[1] == 6 else {}
    return Shape(values[:, :3], features=features).finite()


def _distances(points: np.ndarray, cloud: np.ndarray, rank: int = 1) -> np.ndarray:
    """From each point to its nearest in the cloud, or to the one of this rank."""
    from scipy.spatial import KDTree

    return KDTree(cloud).query(points, [rank])[0][:, 0]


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


def _best_view(rebuild: Rebuild, scan: np.ndarray, size: int, views: list[Viewpoint]) -> Viewpoint:
    """A scan that is upside down and inside out fits the network worse."""
    if len(views) == 1:
        return views[0]
    likeliest, other = (_error(view.into(scan), _guesses(rebuild, view.into(scan), size, _GUESSES)) for view in views)
    if other >= _MARGIN * likeliest:
        return views[0]
    log.info(f"The scan looks as if taken from {in_words(views[1].place)}. If not, set {option('camera')}.")
    return views[1]


def _unseen(rebuild: Rebuild, scan: np.ndarray, size: int, view: Viewpoint, measured: int) -> np.ndarray:
    """The points to add, in the view's frame."""
    guesses = _guesses(rebuild, scan, size, _GUESSES)
    error = _error(scan, guesses)
    spacing = float(np.median(_distances(scan, scan, 3)))

    def choose(points: np.ndarray) -> tuple[np.ndarray, int]:
        """Those worth adding, and how many lie on the seen side."""
        gaps = _distances(points, scan)
        hidden = np.flatnonzero((gaps > _ERRORS * error) & view.hides(scan, points, spacing))
        disagreement = np.mean([_distances(points[hidden], guess) for guess in guesses], 0)
        return points[hidden[gaps[hidden] > _DISAGREEMENTS * disagreement]], int((gaps <= _ERRORS * error).sum())

    chosen, seen = choose(guesses.reshape(-1, 3))
    missing = len(chosen) / max(seen, len(chosen), 1)  # as a share of the seen side
    density = np.clip(missing / _MUCH, _LEAST_DENSITY, 1)
    wanted = round(density * missing * measured)
    if wanted > len(chosen):
        count = min(math.ceil(_GUESSES * wanted / len(chosen)), _MOST_GUESSES)
        chosen, _ = choose(_guesses(rebuild, scan, size, count).reshape(-1, 3))
    return thinned(chosen, wanted)


def complete_scan(
    rebuild: Rebuild, size: int, shape: Shape, camera: Direction | None, up: Direction | None
) -> FullCompletion:
    """``rebuild`` maps clouds of ``size`` points, seen from +Z, to whole shapes in the same coordinates."""
    from scipy.spatial import KDTree

    measured = shape.points
    if measured.shape[1] != 3:
        raise BoswError(f"its points have {measured.shape[1]} coordinates. Give a scan with three.")
    scan = _evened(measured)
    view = _best_view(rebuild, scan, size, viewpoints(scan, camera, up, shape.viewpoint))
    added = view.back(_unseen(rebuild, view.into(scan), size, view, len(measured)))
    if np.array_equal(measured.astype(np.float32), measured):  # so that a file in single precision gives one
        added = added.astype(np.float32)
    sources = thinned(np.arange(len(measured)), _MOST_POINTS)
    rows = np.append(np.arange(len(measured)), sources[KDTree(measured[sources]).query(added)[1]])
    is_added = np.arange(len(rows)) >= len(measured)
    features = {name: values[rows] for name, values in shape.features.items()}
    if "colors" in features:
        features["colors"] = (np.nan_to_num(features["colors"]) / white_of(shape.features["colors"])).clip(0, 1)
    if "normals" in features:
        features["normals"][is_added] = 0
    whole = Completion(np.concatenate([measured, added]), is_added, features.get("colors"))
    return FullCompletion(whole, features.get("normals"), features.get("intensity"))
