"""Where a scan was taken from, and which places its camera could not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.neighbours import k_nearest
from bosw_lightning.core.randomness import thinned

AXES = {sign + name: float(f"{sign}1") * axis for sign in ("", "-") for name, axis in zip("xyz", np.eye(3))}
Direction = str | Sequence[float]

_FAR = 1000  # in radii of the scan: from there, the lines of sight are all but parallel
_SENSOR_RANGE = 1.5, 30  # in radii too: how far from an object a depth camera may stand
_NEIGHBOURS = 4
_PROBES = 2000
_BEHIND_SPACINGS = 5  # a point lies well behind another by so many spacings of the scan's points,
_BEHIND_SHARE = 0.06  # and by this share of the scan's size, since noise makes a dense scan many spacings thick


class Viewpoint(NamedTuple):
    """A camera at ``place`` that looks at ``centre``. The columns of ``axes`` point right, up and back to it."""

    position: np.ndarray
    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, position: np.ndarray, centre: np.ndarray, up: np.ndarray) -> "Viewpoint":
        back = (position - centre) / np.linalg.norm(position - centre)
        if np.linalg.norm(np.cross(up, back)) < 1e-3:  # straight from above, so any heading will do
            up = np.eye(3)[np.abs(back).argmin()]
        right = np.cross(up, back)
        right /= np.linalg.norm(right)
        return cls(position, centre, np.stack([right, np.cross(back, right), back], 1))

    def into(self, points: np.ndarray) -> np.ndarray:
        """In the frame that the network knows: seen from +Z, with Y up."""
        return (points - self.centre) @ self.axes

    def back(self, points: np.ndarray) -> np.ndarray:
        return points @ self.axes.T + self.centre

    def _picture(self, points: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(self.position - self.centre)
        return points[:, :2] * distance / (distance - points[:, 2:]).clip(1e-3 * distance)

    def hides(self, scan: np.ndarray, points: np.ndarray, spacing: float) -> np.ndarray:
        """Which ``points`` lie behind the scan, and not before it or outside its outline. Both are in our frame."""

        apart, nearest = k_nearest(self._picture(points), self._picture(scan), min(_NEIGHBOURS, len(scan)))
        return (apart[:, 0] <= spacing) & (points[:, 2] < np.median(scan[nearest, 2], axis=1))

    def hidden_share(self, scan: np.ndarray, spacing: float) -> float:
        """How much of a scan lies well behind the rest of it, where this camera cannot have seen it."""

        probes = thinned(scan, _PROBES)
        apart, nearest = k_nearest(self._picture(probes), self._picture(scan), 2 * _NEIGHBOURS)
        margin = max(_BEHIND_SPACINGS * spacing, _BEHIND_SHARE * np.ptp(scan, axis=0).max())
        is_behind = scan[nearest, 2] > probes[:, 2:] + margin
        return float((is_behind & (apart <= spacing)).any(1).mean())


def vector_of(name: str, direction: Direction) -> np.ndarray:
    """Three numbers, in a sequence or as text with commas."""
    try:
        vector = np.array(direction.split(",") if isinstance(direction, str) else direction, np.float64)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise BoswError(f"{option(name)} must be three finite numbers, such as 0,0,2; it is {direction!r}.")
    return vector


def direction_of(up: Direction) -> np.ndarray:
    if isinstance(up, str) and "," not in up:
        if (name := up.strip().lower().removeprefix("+")) not in AXES:
            raise BoswError(f"{option('up')} must be one of {' '.join(AXES)}, or three numbers; it is {up!r}.")
        return AXES[name]
    if not (vector := vector_of("up", up)).any():
        raise BoswError(f"{option('up')} is all zeros. Give a direction, such as 0,1,0.")
    return vector / np.linalg.norm(vector)


def _usual_up(ahead: np.ndarray) -> np.ndarray:
    """In a sensor's own frame. OpenCV's looks along +Z with Y down, OpenGL's along -Z, and a robot's has Z up."""
    if np.abs(ahead).argmax() != 2:
        return AXES["z"]
    return AXES["-y"] if ahead[2] > 0 else AXES["y"]


def _stated_views(centre: np.ndarray, camera: Direction | None, pose: np.ndarray | None) -> list[tuple]:
    """A place and what is up, for a camera that the user or the file states."""
    from scipy.spatial.transform import Rotation

    if camera is not None:
        position = vector_of("camera", camera)
        return [(position, AXES["y"]), (position, AXES["z"])] if position.any() else [(position, _usual_up(centre))]
    if pose is None or not np.isfinite(pose).all():
        return []
    position = pose[:3]
    if pose[4:].any():
        turn = Rotation.from_quat(pose[[4, 5, 6, 3]])
        return [(position, turn.apply(_usual_up(turn.inv().apply(centre - position))))]
    if position.any():
        return [(position, AXES["y"]), (position, _usual_up(centre - position)), (position, AXES["z"])]
    return []  # most programs write the identity into a PCD, wherever the sensor was


def _usual_views(centre: np.ndarray, radius: float, up: np.ndarray | None) -> list[tuple]:
    """From far along +Z with Y up; from the origin, if that could be a sensor's place; or from a side, with Z up."""
    far = {name: centre + _FAR * radius * axis for name, axis in AXES.items()}
    with_z_up = [(far[name], AXES["z"]) for name in ("-y", "y", "x", "-x")]
    if up is not None and np.abs(up).argmax() == 2:
        return with_z_up
    views = [(far["z"], AXES["y"])]
    nearest, farthest = _SENSOR_RANGE
    if nearest * radius < abs(centre[2]) < farthest * radius and np.abs(centre).argmax() == 2:
        views.insert(0 if centre[2] < 0 else 1, (np.zeros(3), _usual_up(centre)))
    return views + with_z_up if up is None else views


def viewpoints(
    scan: np.ndarray, camera: Direction | None, up: Direction | None, pose: np.ndarray | None
) -> list[Viewpoint]:
    """Those that fit what is stated, the likeliest first. ``pose`` is a file's place and quaternion (w, x, y, z)."""
    centre = scan.mean(0)
    radius = np.linalg.norm(scan - centre, axis=1).max()
    stated_up = None if up is None else direction_of(up)
    views = _stated_views(centre, camera, pose) or _usual_views(centre, radius, stated_up)
    if np.linalg.norm(views[0][0] - centre) < radius / 2:
        raise BoswError(
            f"the camera, at {in_words(views[0][0])}, lies in the middle of the scan. Cut out one object, or give the "
            f"camera's true place with {option('camera')}."
        )
    return [
        Viewpoint.of(position, centre, usual_up if stated_up is None else stated_up) for position, usual_up in views
    ]


def in_words(vector: np.ndarray) -> str:
    return ",".join(f"{value + 0:.4g}" for value in vector)
