"""What a file holds: points, and triangles if it is a mesh."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.randomness import stream

from .features import missing, white_of


@dataclass
class Shape:
    """A cloud, or with ``triangles`` a mesh.

    Attributes:
        points: (n, d), in float64.
        triangles: (t, 3): the indices of each triangle's corners.
        features: The points' ``colors`` and ``normals`` (n, 3) and their ``intensity`` (n,), as they are stored, at
            least where they were asked for.
        not_finite: How many points were left out for being NaN or infinite.
        absent: How many were left out since the file marks them as not there.
        viewpoint: The sensor's place and its quaternion (w, x, y, z), where the file states one.
        key: The array that held the points, in a file with named arrays.
    """

    points: np.ndarray
    triangles: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    features: dict[str, np.ndarray] = field(default_factory=dict)
    not_finite: int = 0
    absent: int = 0
    viewpoint: np.ndarray | None = None
    key: str = ""

    @property
    def dropped(self) -> int:
        return self.not_finite + self.absent

    def only(self, is_kept: np.ndarray) -> "Shape":
        """These points, with the triangles that touch no others."""
        triangles = self.triangles
        if len(triangles):
            new_index = np.cumsum(is_kept) - 1
            triangles = new_index[triangles[is_kept[triangles].all(1)]]
        features = {name: values[is_kept] for name, values in self.features.items()}
        return dataclasses.replace(self, points=self.points[is_kept], triangles=triangles, features=features)

    def without_absent(self, is_absent: Any) -> "Shape":
        if not is_absent.any():
            return self
        if is_absent.all():
            raise BoswError(f"all of its {len(is_absent):,} points are marked as absent. Export it again.")
        return dataclasses.replace(self.only(~is_absent), absent=self.absent + int(is_absent.sum()))

    def finite(self) -> "Shape":
        if not self.points.size:
            raise BoswError("it holds no points. Export it again with at least one.")
        if np.isfinite(self.points).all():
            return self
        is_finite = np.isfinite(self.points).all(1)
        if not is_finite.any():
            raise BoswError(
                f"all of its {len(is_finite):,} points have a coordinate that is missing, NaN or infinite. "
                "Export it again."
            )
        return dataclasses.replace(self.only(is_finite), not_finite=int((~is_finite).sum()))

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

    @cached_property
    def is_mesh(self) -> bool:
        return bool(self._crosses.any())

    @cached_property
    def face_normals(self) -> np.ndarray:
        """Of length 1, or 0 for a triangle with no area."""
        return unit_rows(self._crosses)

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
                columns.append(unit_rows(values))
            else:
                columns.append((values / white_of(self.features[name])).clip(0, 1))
        return np.hstack(columns) if features else columns[0]

    def sampled(self, count: int, seed: int) -> "Shape":
        """A mesh as so many points with their normals; a cloud, thinned to at most so many.

        Each seed gives another sample, and the order of the faces or rows makes no kind of sample more likely.
        """
        rng = stream(seed)
        if self.is_mesh:
            shuffled = Shape(self.points, rng.permutation(self.triangles))
            values = shuffled.cloud(count, int(rng.integers(1 << 62)), ["normals"])
            return Shape(values[:, :3].copy(), features={"normals": values[:, 3:]})
        if len(self.points) <= count:
            return self
        kept = rng.choice(len(self.points), count, replace=False)
        return Shape(self.points[kept], features={name: values[kept] for name, values in self.features.items()})

    @property
    def normals(self) -> np.ndarray | None:
        """Of a cloud's points, as they are stored. Some programs write zeros where they have none."""
        normals = self.features.get("normals")
        return normals if normals is not None and self.points.shape[1] == 3 and normals.any() else None

    @property
    def corners(self) -> np.ndarray:
        """The points that are part of the shape: of a mesh, only those that some triangle uses."""
        return self.points[np.bincount(self.triangles.ravel()).nonzero()] if self.is_mesh else self.points

    def moved(self, transform: np.ndarray) -> "Shape":
        """By a matrix (d + 1, d + 1) that turns, scales and shifts columns of homogeneous coordinates."""
        linear = transform[:-1, :-1]
        features = {} if self.normals is None else {"normals": self.normals @ linear.T}
        return Shape(self.points @ linear.T + transform[:-1, -1], self.triangles, features)

    def _samples(self, count: int, seed: int) -> tuple:
        """The triangle of each sample, and a function that blends the corners' values there."""
        rng = np.random.default_rng(seed)
        ends = np.cumsum(np.linalg.norm(self._crosses, axis=1) / 2)
        quantiles = (
            (rng.permutation(count) + rng.random(count)) / count * ends[-1]
        )  # one in each equal share of the area
        faces = np.searchsorted(ends[:-1], quantiles, "right")
        u = np.sqrt(rng.random((count, 1)))
        v = rng.random((count, 1))

        def blend(values: np.ndarray) -> np.ndarray:
            a, b, c = values[self.triangles[faces].T]
            return a + u * (1 - v) * (b - a) + u * v * (c - a)

        return faces, blend


def what_was_read(shape: Shape) -> dict[str, Any]:
    """How a file was understood, for a report. A group's path is no part of its key."""
    return {
        "key": shape.key.rpartition("/")[2] or None,
        "columns": shape.points.shape[1],
        "read_as": "mesh" if shape.is_mesh else "points",
        "dropped": shape.dropped,
    }


def summed_reading(facts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The same of many shapes. Where they differ, it lists the values."""
    summed: dict[str, Any] = {}
    for name in ("key", "columns", "read_as"):
        values = list(dict.fromkeys(each[name] for each in facts))
        summed[name] = values[0] if len(values) == 1 else values
    return summed | {"dropped": sum(each["dropped"] for each in facts)}


def reading_in_words(name: str, facts: dict[str, Any]) -> str:
    def listed(values: Any) -> str:
        return " and ".join(str(value) for value in (values if isinstance(values, list) else [values]) if value)

    source = f" from the array {listed(facts['key'])}" if facts["key"] else ""
    dropped = f", without {facts['dropped']:,} absent points" if facts["dropped"] else ""
    return f"Read {name} as {listed(facts['read_as'])} with {listed(facts['columns'])} coordinates{source}{dropped}."


def columns_at(values: np.ndarray, groups: dict[str, list[int]]) -> dict[str, np.ndarray]:
    return {name: values[:, columns] for name, columns in groups.items()}


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
