"""Generated input for demos and tests: furniture and the like, and two landscapes. All of it is seeded."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bosw_lightning.core.io import Shape
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.images import Picture

from .cloudset import CloudSet, Entry
from .store import Store

Part = np.ndarray  # a grid (rows, columns, 3) of points on a surface
Draw = Callable[[float, float], float]  # a uniform draw between two bounds


def _turned(profile: Sequence[tuple[float, float]] | np.ndarray, sides: int = 16) -> Part:
    """(radius, height) pairs, turned about the Y axis."""
    radius, height = np.array(profile).T[:, :, None]
    angle = (np.arange(sides + 1) + 0.5) * 2 * np.pi / sides
    return np.stack(np.broadcast_arrays(radius * np.cos(angle), height, radius * np.sin(angle)), -1)


def _box(size: tuple[float, float, float], centre: tuple[float, float, float]) -> Part:
    return _turned([(0, -0.5), (0.5**0.5, -0.5), (0.5**0.5, 0.5), (0, 0.5)], 4) * size + centre


def _ring(radius: float, thickness: float) -> Part:
    angle = np.linspace(0, 2 * np.pi, 11)
    return _turned(np.stack([radius + thickness * np.cos(angle), thickness * np.sin(angle)], 1), 24)


def _on_legs(width: float, depth: float, height: float) -> list[Part]:
    legs = [
        _box((0.07, height, 0.07), (x * width, -height / 2, z * depth)) for x in (-0.45, 0.45) for z in (-0.45, 0.45)
    ]
    return [_box((width, 0.04, depth), (0, 0, 0)), *legs]


def _chair(draw: Draw) -> list[Part]:
    width = draw(0.7, 1.1)
    depth = draw(0.7, 0.9)
    back = draw(0.6, 1.1)
    return [*_on_legs(width, depth, draw(0.6, 0.9)), _box((width, back, 0.04), (0, back / 2, -depth / 2))]


def _table(draw: Draw) -> list[Part]:
    return _on_legs(draw(1.1, 2.0), draw(0.7, 1.1), draw(0.7, 1.1))


def _airplane(draw: Draw) -> list[Part]:
    girth = draw(0.08, 0.13)
    span = draw(0.8, 1.1)
    sweep = draw(0.1, 0.5)
    body = _turned([(0, -1), (girth, -0.5), (girth, 0.75), (0, 1)])[..., [1, 0, 2]]
    parts = [body, _box((0.2, 0.35, 0.02), (-0.85, 0.2, 0))]
    for chord, length, offset in ((0.3, span, 0.2), (0.16, 0.35, -0.8)):
        for side in (-1, 1):
            wing = _box((chord, 0.02, length), (offset, 0, side * length / 2))
            wing[..., 0] -= sweep * np.abs(wing[..., 2])
            parts.append(wing)
    return parts


def _lamp(draw: Draw) -> list[Part]:
    height = draw(1.0, 1.6)
    shade = draw(0.35, 0.6)
    stand = _turned([(draw(0.25, 0.4), 0), (0.04, 0.05), (0.04, height)])
    return [stand, _turned([(shade, height - 0.3), (shade * draw(0.3, 0.6), height + 0.15)])]


def _mug(draw: Draw) -> list[Part]:
    radius = draw(0.35, 0.5)
    height = draw(0.4, 0.6)
    handle = _ring(draw(0.25, 0.33), 0.05)[:, np.r_[18:24, 0:6]][..., [0, 2, 1]] + (radius, 0, 0)
    return [_turned([(0, -height), (radius, -height), (radius, height)]), handle]


def _bottle(draw: Draw) -> list[Part]:
    radius = draw(0.25, 0.45)
    shoulder = draw(0.8, 1.2)
    return [_turned([(0, 0), (radius, 0), (radius, shoulder), (0.1, shoulder + 0.3), (0.1, 1.9)])]


def _torus(draw: Draw) -> list[Part]:
    return [_ring(1, draw(0.12, 0.35)) * (draw(0.7, 1.3), 1, 1)]


_FAMILIES = {
    "chair": _chair,
    "airplane": _airplane,
    "table": _table,
    "lamp": _lamp,
    "mug": _mug,
    "bottle": _bottle,
    "torus": _torus,
}


def demo_cloud(index: int, points: int, features: tuple[str, ...] = ()) -> np.ndarray:
    """Shape number ``index``, centred and in the unit ball. The families take turns. None has colours."""
    parts = list(_FAMILIES.values())[index % len(_FAMILIES)](np.random.default_rng(index).uniform)
    corners = [(p[:-1, :-1], side, p[1:, 1:]) for p in parts for side in (p[1:, :-1], p[:-1, 1:])]
    vertices = np.concatenate([np.stack(triangle, 2).reshape(-1, 3) for triangle in corners])
    with naming("the demo"):
        cloud = Shape(vertices, np.arange(len(vertices)).reshape(-1, 3)).cloud(points, index, features)
    cloud[:, :3] -= cloud[:, :3].mean(0)
    cloud[:, :3] /= np.linalg.norm(cloud[:, :3], axis=1).max()
    return cloud


_remembered = functools.lru_cache(1024)(demo_cloud)


@dataclass
class _Generated(Sequence):
    """Each cloud is made when it is first asked for."""

    clouds: int
    points: int
    features: tuple[str, ...]

    def __len__(self) -> int:
        return self.clouds

    def __getitem__(self, row: Any) -> Any:
        return _remembered(range(self.clouds)[row], self.points, self.features)


def demo_set(points: int, features: tuple[str, ...] = (), train: int = 448, held_out: int = 35) -> CloudSet:
    store = Store(_Generated(train + held_out, points, features), 3, "demo-1", points)
    entries = [
        Entry(f"{label}_{row}", label, "val" if row < held_out else "train", store, row)
        for row, label in zip(range(train + held_out), itertools.cycle(_FAMILIES))
    ]
    return CloudSet("generated shapes", "demo", entries, "y")


def demo_sphere(points: int) -> np.ndarray:
    normal = np.random.default_rng(0).standard_normal((points, 3))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def demo_landscape(dusk: bool) -> Picture:
    """Hills under a sky with a sun, by day or at dusk."""
    rng = np.random.default_rng(int(dusk))
    y, x = np.mgrid[0:1:240j, 0:1:360j]
    top, horizon, sun, hill = np.array(
        [[45, 30, 95], [250, 135, 60], [255, 225, 130], [45, 20, 55]]
        if dusk
        else [[60, 125, 215], [200, 225, 240], [255, 255, 235], [45, 115, 50]]
    )
    image = top + (horizon - top) * np.minimum(y / 0.65, 1)[..., None]
    image += (sun - image) * np.exp(-((1.5 * (x - 0.7)) ** 2 + (y - 0.25 - 0.2 * dusk) ** 2) / 0.012)[..., None]
    for layer in range(4):
        ridge = 0.55 + 0.11 * layer + sum(0.05 / k * np.sin(5 * k * x + rng.uniform(0, 7)) for k in range(1, 6))
        colour = (hill + (horizon - hill) * 0.15 * (3 - layer)) * (1 - 0.9 * (y - ridge))[..., None]
        image = np.where((y > ridge)[..., None], colour, image)
    return Picture((image + rng.normal(0, 1.5, image.shape)).clip(0, 255).astype(np.uint8))
