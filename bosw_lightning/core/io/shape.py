"""What a file holds: points, and triangles if it is a mesh."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bosw_lightning.core.errors import BoswError

from .features import missing, white_of


@dataclass
class Shape:
    """``points`` (n, d) in float64, ``triangles`` (t, 3) of indices, and the count of non-finite points left out.

    ``features`` has the points' ``colors`` and ``normals``, (n, 3) as they are stored, at least where they were asked
    for. ``viewpoint`` is the sensor's place and its quaternion (w, x, y, z), where the file states one.
    """

    points: np.ndarray
    triangles: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    features: dict[str, np.ndarray] = field(default_factory=dict)
    dropped: int = 0
    viewpoint: np.ndarray | None = None

    def finite(self) -> "Shape":
        """Without the non-finite points, and without the triangles that touch them."""
        if self.points.size and np.isfinite(self.points).all():
            return self
        kept = np.isfinite(self.points).all(1)
        if not len(kept):
            raise BoswError("it holds no points. Export it again with at least one.")
        if not kept.any():
            raise BoswError(
                f"all of its {len(kept):,} points have a coordinate that is missing, NaN or infinite. Export it again."
            )
        return dataclasses.replace(
            self,
            points=self.points[kept],
            triangles=(np.cumsum(kept) - 1)[self.triangles[kept[self.triangles].all(1)]],
            features={name: values[kept] for name, values in self.features.items()},
            dropped=int((~kept).sum()),
        )

    @cached_property
    def _unit(self) -> float:
        """A power of two, in which products of coordinates stay in range."""
        return float(np.ldexp(1.0, np.frexp(np.abs(self.points).max())[1] - 1)) if len(self.triangles) else 1.0

    @cached_property
    def _crosses(self) -> np.ndarray:
        """For each triangle, its normal times twice its area, in that unit."""
        if not len(self.triangles):
            return np.empty((0, 3))
        a, b, c = (self.points / self._unit)[self.triangles.T]
        return np.cross(b - a, c - a)

    @property
    def areas(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.linalg.norm(self._crosses, axis=1) / 2 * self._unit * self._unit

    @property
    def is_mesh(self) -> bool:
        return bool(np.linalg.norm(self._crosses, axis=1).any())

    def cloud(self, count: int, seed: int = 0, features: Sequence[str] = ()) -> np.ndarray:
        """A cloud as it is, or ``count`` points spread over a mesh by area, in random order.

        Each of ``features`` adds three columns: colours from 0 to 1, and normals of length 1 (of a mesh's faces).
        """
        faces, blend = self._samples(count, seed) if self.is_mesh else (None, lambda values: values)
        columns = [blend(self.points)]
        for name in features:
            if name == "normals" and faces is not None:
                values = self._crosses[faces]
            elif name in self.features:
                values = blend(np.nan_to_num(self.features[name].astype(np.float64), posinf=0, neginf=0))
            else:
                raise missing(name)
            if name == "normals":
                columns.append(values / np.linalg.norm(values, axis=1, keepdims=True).clip(1e-300))
            else:
                columns.append((values / white_of(self.features[name])).clip(0, 1))
        return np.hstack(columns) if features else columns[0]

    def _samples(self, count: int, seed: int) -> tuple:
        """The triangle of each sample, and a function that blends the corners' values there."""
        rng = np.random.default_rng(seed)
        ends = np.cumsum(np.linalg.norm(self._crosses, axis=1) / 2)
        places = (rng.permutation(count) + rng.random(count)) / count * ends[-1]  # one in each equal share of the area
        faces = np.searchsorted(ends[:-1], places, "right")
        u, v = np.sqrt(rng.random((count, 1))), rng.random((count, 1))

        def blend(values: np.ndarray) -> np.ndarray:
            a, b, c = values[self.triangles[faces].T]
            return a + u * (1 - v) * (b - a) + u * v * (c - a)

        return faces, blend


def columns_at(values: np.ndarray, places: dict[str, list[int]]) -> dict[str, np.ndarray]:
    return {name: values[:, columns] for name, columns in places.items()}
