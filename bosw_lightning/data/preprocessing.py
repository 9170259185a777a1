"""Brings a cloud into the model's frame, and back. A checkpoint holds these settings, so later commands agree."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.errors import BoswError
from .cloudset import CloudSet
from .prepare import LEAST_SAMPLED, Sampling

_TO_Y_UP = {  # proper rotations, applied as points @ matrix
    "y": [[1.0, 0, 0], [0, 1, 0], [0, 0, 1]],
    "z": [[1.0, 0, 0], [0, 0, -1], [0, 1, 0]],
    "x": [[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]],
}
UP_AXES = ("x", "y", "z")
_VIEW_CROP = 0.4  # a dataset's partial views get as much room as a crop of this share


class Frame(NamedTuple):
    """``normalised = (points - centre) @ rotation / scale``."""

    centre: np.ndarray
    rotation: np.ndarray
    scale: float

    def normalise(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.centre) @ (self.rotation / self.scale)).astype(np.float32)

    def restore(self, normalised: np.ndarray) -> np.ndarray:
        return normalised.astype(np.float64) * self.scale @ self.rotation.T + self.centre


class Frames(NamedTuple):
    """The frames of a batch: (B, 1, d), (B, d, d) and (B, 1, 1)."""

    centre: Tensor
    rotation: Tensor
    scale: Tensor

    def normalise(self, points: Tensor) -> Tensor:
        return ((points.to(self.centre.dtype) - self.centre) @ (self.rotation / self.scale)).float()


class Example(NamedTuple):
    """What the model is given and what it should make of it, both in the frame of the input."""

    cloud: np.ndarray
    target: np.ndarray
    frame: Frame


def _eigenvectors(symmetric: Tensor) -> Tensor:
    return torch.linalg.eigh(symmetric).eigenvectors.flip(-1)


def _principal_axes(centred: Tensor, eigenvectors: Callable[[Tensor], Tensor]) -> Tensor:
    """Longest first. Each points to its heavier tail, except the least skewed, which keeps the handedness."""
    axes = eigenvectors(centred.mT @ centred)
    along = centred @ axes
    skews = (along * along * along).sum(1, keepdim=True)
    axes = axes.where(skews >= 0, -axes)
    is_least = torch.arange(axes.shape[2], device=axes.device) == skews.abs().argmin(2, keepdim=True)
    return axes.where(~(is_least & (torch.linalg.det(axes.float())[:, None, None] < 0)), -axes)


def resampled(cloud: np.ndarray, count: int) -> np.ndarray:
    """Always the same points, and every point once before any is repeated."""
    return cloud if len(cloud) == count else cloud[np.resize(np.random.default_rng(0).permutation(len(cloud)), count)]


@dataclass(frozen=True)
class Preprocessing:
    """``layout`` and ``up_axis`` are the training set's. ``scale`` is None where each cloud gets its own.

    ``crop`` and ``views`` mark a model that completes partial clouds. Without ``normalise``, the model was trained on
    tensors as they came.
    """

    n_points: int
    dim: int = 3
    layout: str = ""
    up_axis: str = "y"
    align: bool = False
    scale: float | None = None
    columns: str = "auto"
    crop: float = 0.0
    views: bool = False
    normalise: bool = True

    @property
    def input_points(self) -> int:
        """As many as the largest crop leaves, so that neither density nor repeats tell how much is missing."""
        return max(1, self.n_points - round(self.crop * self.n_points))

    @property
    def margin(self) -> float:
        """A partial input is made this much smaller, so that the whole shape fits the unit cube around its centre."""
        share = _VIEW_CROP if self.views else self.crop
        return (1 + share) / (1 - share)

    def of_whole_clouds(self) -> "Preprocessing":
        return dataclasses.replace(self, crop=0.0, views=False)

    def sampling(self, key: str | None, key_option: str = "key", variant: str | None = None) -> Sampling:
        return Sampling(max(LEAST_SAMPLED, self.n_points), self.columns, key, key_option, variant, self.views)

    def up_axis_of(self, clouds: CloudSet) -> str:
        """Another well-known layout has its own up axis. Anything else is taken to be like the training set."""
        return clouds.up_axis if clouds.up_axis and clouds.layout != self.layout else self.up_axis

    def require_fit(self, source: str, dim: int) -> None:
        if dim != self.dim:
            raise BoswError(
                f"{source}: its points have {dim} coordinates, but the model's have {self.dim}. Give it the same."
            )

    def frames(
        self,
        points: Tensor,
        up_axis: str,
        counts: Tensor | None = None,
        eigenvectors: Callable[[Tensor], Tensor] = _eigenvectors,
    ) -> Frames:
        """Of clouds (B, n, d), in their type. With ``counts``, the points past each cloud's count are padding."""
        first, rotation = points[:, :1], torch.eye(self.dim, dtype=points.dtype, device=points.device)[None]
        if not self.normalise:
            return Frames(torch.zeros_like(first), rotation, torch.ones_like(first[..., :1]))
        if counts is None:
            centre = first + (points - first).mean(1, keepdim=True)
            centred = points - centre
        else:
            real = (torch.arange(points.shape[1], device=points.device) < counts[:, None])[..., None]
            centre = first + ((points - first) * real).sum(1, keepdim=True) / counts[:, None, None]
            centred = (points - centre) * real
        size = centred.abs().amax((1, 2), keepdim=True)  # squares are taken in this unit, so they cannot overflow
        size = size.where(size > 0, 1)
        centred = centred / size
        radius = size * centred.square().sum(2, keepdim=True).amax(1, keepdim=True).clamp(min=1).sqrt()
        if self.align:
            rotation = _principal_axes(centred, eigenvectors)
        elif self.dim == 3 and up_axis != "y":
            rotation = points.new_tensor([_TO_Y_UP[up_axis]])
        return Frames(centre, rotation, self.margin * (torch.full_like(radius, self.scale) if self.scale else radius))

    def apply(self, cloud: np.ndarray, up_axis: str) -> tuple[np.ndarray, Frame]:
        """The model's input: float32 points, centred and in the unit ball."""
        centre, rotation, scale = self.frames(torch.tensor(cloud, dtype=torch.float64)[None], up_axis)
        frame = Frame(centre[0, 0].numpy(), rotation[0].numpy(), float(scale))
        return frame.normalise(resampled(cloud, self.input_points)), frame

    def example(self, clouds: CloudSet, index: int, up_axis: str) -> Example:
        """For scoring. To complete, the input is the shape's first partial view, or loses ``crop`` on a seeded side."""
        cloud = clouds[index]
        if self.views:
            partial = clouds.view(index, 0)
        elif self.crop:
            heights = (cloud - cloud[0]) @ np.random.default_rng(index).standard_normal(self.dim)
            partial = cloud[np.sort(heights.argsort()[: max(1, len(cloud) - round(self.crop * len(cloud)))])]
        else:
            normalised, frame = self.apply(cloud, up_axis)
            return Example(normalised, normalised, frame)
        normalised, frame = self.apply(partial, up_axis)
        return Example(normalised, frame.normalise(resampled(cloud, self.n_points)), frame)
