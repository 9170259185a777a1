"""What a file holds: points, and triangles if it is a mesh."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._support.errors import BoswError


@dataclass
class Shape:
    """``points`` (n, d) in float64, ``triangles`` (t, 3) of indices, and the count of non-finite points left out."""

    points: np.ndarray
    triangles: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    dropped: int = 0
    colors: np.ndarray | None = None  # (n, 3), where they were asked for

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
        triangles = (np.cumsum(kept) - 1)[self.triangles[kept[self.triangles].all(1)]]
        return Shape(
            self.points[kept], triangles, int((~kept).sum()), None if self.colors is None else self.colors[kept]
        )

    @cached_property
    def _unit(self) -> float:
        """A power of two, in which products of coordinates stay in range."""
        return float(np.ldexp(1.0, np.frexp(np.abs(self.points).max())[1] - 1)) if len(self.triangles) else 1.0

    @cached_property
    def _scaled_areas(self) -> np.ndarray:
        if not len(self.triangles):
            return np.empty(0)
        points = self.points / self._unit
        a, b, c = (points[corner] for corner in self.triangles.T)
        return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2

    @property
    def areas(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._scaled_areas * self._unit * self._unit

    @property
    def is_mesh(self) -> bool:
        return bool(self._scaled_areas.any())

    def cloud(self, count: int, seed: int = 0) -> np.ndarray:
        """A cloud as it is, or ``count`` points spread over a mesh by area, in random order."""
        return self._sampled(self.points, count, seed)

    def cloud_colors(self, count: int, seed: int = 0) -> np.ndarray | None:
        """The colours of those points."""
        if self.colors is None:
            return None
        blended = self._sampled(self.colors.astype(np.float64), count, seed)
        return (blended if self.colors.dtype.kind == "f" else blended.round()).astype(self.colors.dtype)

    def _sampled(self, values: np.ndarray, count: int, seed: int) -> np.ndarray:
        if not self.is_mesh:
            return values
        rng = np.random.default_rng(seed)
        ends = np.cumsum(self._scaled_areas)
        places = (rng.permutation(count) + rng.random(count)) / count * ends[-1]  # one in each equal share of the area
        a, b, c = (values[corner] for corner in self.triangles[np.searchsorted(ends[:-1], places, "right")].T)
        u, v = np.sqrt(rng.random((count, 1))), rng.random((count, 1))
        return a + u * (1 - v) * (b - a) + u * v * (c - a)
