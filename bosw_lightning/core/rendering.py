"""Draws a cloud as small shaded spheres on a floor, in NumPy. It needs no display and no GPU."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .neighbours import k_nearest
from .randomness import thinned

PLAIN = np.array([0.36, 0.56, 0.82])
ADDED = np.array([0.96, 0.58, 0.22])
_MOST_POINTS = 40_000
_LIGHT = np.array([-0.4, 0.65, 0.65]) / np.linalg.norm([-0.4, 0.65, 0.65])  # from the viewer's upper left
_SUPERSAMPLING = 2


def in_3d(cloud: np.ndarray) -> np.ndarray:
    return np.pad(cloud[:, :3].astype(np.float64), ((0, 0), (0, max(0, 3 - cloud.shape[1]))))


@dataclass
class Camera:
    """It looks along ``-rotation[2]`` at ``centre``. The points are spheres of this ``radius``."""

    rotation: np.ndarray
    centre: np.ndarray
    half_width: float
    radius: float
    floor: float | None

    @classmethod
    def around(cls, clouds: Sequence[np.ndarray], turn: float = 35, tilt: float = 22) -> "Camera":
        """One view of all that are compared, with Y up. Flat clouds are seen from the front. Strays may be cut off."""
        from scipy.spatial.transform import Rotation

        is_flat = clouds[0].shape[1] < 3
        samples = [in_3d(thinned(cloud, _MOST_POINTS)) for cloud in clouds]
        rotation = Rotation.from_euler("yx", [0, 0] if is_flat else [-turn, tilt], degrees=True).as_matrix()
        floor = None if is_flat else min(np.quantile(cloud[:, 1], 0.001) for cloud in samples)
        shadows = [] if floor is None else [cloud * [1, 0, 1] + [0, floor, 0] for cloud in samples]
        bounds = [np.quantile(cloud @ rotation.T, [0.001, 0.999], axis=0) for cloud in samples + shadows]
        low = np.min(bounds, (0, 1))
        high = np.max(bounds, (0, 1))
        half_width = 0.58 * (high - low)[:2].max() or 1.0
        spacing = np.median([np.median(k_nearest(cloud[:500], cloud, 4).distances[:, -1]) for cloud in samples])
        radius = float(np.clip(0.62 * spacing, 0.008 * half_width, 0.03 * half_width))
        return cls(rotation, (low + high) / 2, half_width, radius, floor)

    def pixels(self, points: np.ndarray, size: int) -> np.ndarray:
        """Column, row and nearness, in pixels."""
        return (points @ self.rotation.T - self.centre) * [1, -1, 1] * size / (2 * self.half_width) + size / 2


def _shadow(points: np.ndarray, camera: Camera, size: int) -> np.ndarray:
    """How bright the floor is, under a soft light from above."""
    from scipy.ndimage import gaussian_filter

    if camera.floor is None:
        return np.ones((size, size))
    column, row, _ = camera.pixels(points * [1, 0, 1] + [0, camera.floor - camera.radius, 0], size).T
    covered = gaussian_filter(np.histogram2d(row, column, size, [[0, size]] * 2)[0], size / 60) * size**2 / len(points)
    return 1 - 0.22 * (1 - np.exp(-covered / 6))


def render(cloud: np.ndarray, colors: np.ndarray | None, camera: Camera, size: int = 320) -> np.ndarray:
    """A square RGB picture in bytes. ``colors`` are from 0 to 1: one for each point, or one for all."""
    from scipy.ndimage import gaussian_filter

    kept = thinned(np.arange(len(cloud)), _MOST_POINTS)
    wide = _SUPERSAMPLING * size
    points = in_3d(cloud[kept])
    colors = np.broadcast_to(PLAIN if colors is None else colors, (len(cloud), 3))[kept]
    centres = camera.pixels(points, wide)
    radius = camera.radius * wide / (2 * camera.half_width)
    is_seen = (np.abs(centres[:, :2] - wide / 2) < wide / 2 - radius - 1).all(1)
    centres = centres[is_seen]
    colors = colors[is_seen]

    # Each sphere covers a disc of pixels. Where several meet, the nearest surface wins.
    down, across = np.mgrid[-int(radius) : int(radius) + 1, -int(radius) : int(radius) + 1].reshape(2, -1)
    down, across = (steps[down**2 + across**2 <= radius**2] for steps in (down, across))
    bulge = np.sqrt(radius**2 - down**2 - across**2)
    pixels = ((centres[:, 1:2].astype(int) + down) * wide + centres[:, :1].astype(int) + across).ravel()
    nearness = (centres[:, 2:] + bulge).ravel()
    depth = np.full(wide * wide, -np.inf)
    np.maximum.at(depth, pixels, nearness)
    winners = np.flatnonzero(nearness == depth[pixels])
    sphere, spot = np.divmod(winners, len(bulge))

    # What lies deeper than its surroundings gets less light.
    is_covered = np.isfinite(depth)
    blurs = [
        gaussian_filter(layer.reshape(wide, wide), wide / 50).ravel()
        for layer in (np.where(is_covered, depth, 0), 1.0 * is_covered)
    ]
    sunk = blurs[0][pixels[winners]] / blurs[1][pixels[winners]] - nearness[winners]
    lit = (np.stack([across, -down, bulge], 1) @ _LIGHT / radius).clip(0)[spot]
    brightness = (0.62 + 0.5 * lit) * (1 - 0.5 * np.tanh(sunk.clip(0) / (0.07 * wide)))

    image = np.repeat(_shadow(points, camera, wide).reshape(-1, 1), 3, 1)
    image[pixels[winners]] = colors[sphere] * brightness[:, None] + 0.18 * lit[:, None] ** 16
    image = image.clip(0, 1).reshape(size, _SUPERSAMPLING, size, _SUPERSAMPLING, 3).mean((1, 3))
    return (255 * image).round().astype(np.uint8)
