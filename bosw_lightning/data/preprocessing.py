"""Brings a cloud into the model's frame, and back. A checkpoint holds these settings, so later commands agree."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.errors import BoswError
from .cloudset import CloudSet
from .prepare import Sampling

LEAST_SAMPLED = 2048
_TO_Y_UP = {  # proper rotations, applied as points @ matrix
    "y": np.eye(3),
    "z": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
    "x": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
}
UP_AXES = ("x", "y", "z")


class Frame(NamedTuple):
    """``normalised = (points - centre) @ rotation / scale``."""

    centre: np.ndarray
    rotation: np.ndarray
    scale: float

    def restore(self, normalised: np.ndarray) -> np.ndarray:
        return normalised.astype(np.float64) * self.scale @ self.rotation.T + self.centre


def radius_of(centred: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("ij,ij->i", centred, centred).max()))


def _principal_axes(centred: np.ndarray) -> np.ndarray:
    """Longest first. Each points to its heavier tail, except the least skewed, which keeps the handedness."""
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    along = centred @ axes
    skews = (along * along * along).mean(0)
    axes = axes * np.where(skews < 0, -1, 1)
    axes[:, np.abs(skews).argmin()] *= np.sign(np.linalg.det(axes))
    return axes


@dataclass(frozen=True)
class Preprocessing:
    """``layout`` and ``up_axis`` are the training set's. ``scale`` is None where each cloud gets its own."""

    n_points: int
    dim: int = 3
    layout: str = ""
    up_axis: str = "y"
    align: bool = False
    scale: float | None = None
    columns: str = "auto"

    def sampling(self, key: str | None, key_flag: str = "--key") -> Sampling:
        return Sampling(max(LEAST_SAMPLED, self.n_points), self.columns, key, key_flag)

    def up_axis_of(self, clouds: CloudSet) -> str:
        """Another well-known layout has its own up axis. Anything else is taken to be like the training set."""
        return clouds.up_axis if clouds.up_axis and clouds.layout != self.layout else self.up_axis

    def require_fit(self, source: str, dim: int) -> None:
        if dim != self.dim:
            raise BoswError(
                f"{source}: its points have {dim} coordinates, but the model's have {self.dim}. Give it the same."
            )

    def apply(
        self, cloud: np.ndarray, up_axis: str, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, Frame]:
        """``n_points`` float32 points, centred and in the unit ball. Without ``rng``, always the same ones."""
        centre = np.ones(len(cloud)) @ (cloud - cloud[0]) / len(cloud) + cloud[0]
        centred = cloud - centre
        rotation = _principal_axes(centred) if self.align else _TO_Y_UP[up_axis] if self.dim == 3 else np.eye(self.dim)
        frame = Frame(centre, rotation, self.scale or radius_of(centred) or 1.0)
        if len(cloud) != self.n_points:  # every point once, before any is repeated
            order = (rng or np.random.default_rng(0)).permutation(len(cloud))
            centred = centred[np.resize(order, self.n_points)]
        return (centred @ (rotation / frame.scale)).astype(np.float32), frame
