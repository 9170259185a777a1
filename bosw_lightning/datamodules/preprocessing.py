"""The list of transforms that a run's settings stand for. A checkpoint holds the settings, so later commands agree."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.datasets.prepare import DENSE, LEAST_SAMPLED, Sampling
from bosw_lightning.core.datasets.signatures import Pose
from bosw_lightning.core.errors import BoswError

from .augmentation import Crop
from .batch import CloudBatch, joined, read_batch, rectangular_parts
from .depth_view import DepthView
from .transforms import Frames, Normalise, Resample, Thin, Transform, Untouched

_VIEW_CROP = 0.4
_DEPTH_CROP = 0.2  # stored and simulated views get as much room as crops of these shares


@dataclass(frozen=True)
class Preprocessing:
    """``layout`` and ``up_axis`` are the training set's. ``scale`` is None where each cloud gets its own.

    ``crop``, ``views`` and ``depth_views`` mark a model that completes partial clouds. Without ``normalise``, the model
    was trained on tensors as they came. With ``seeded_order``, a cloud's points are chosen in a seeded order as it
    is read, and not by their distance from its centre.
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
    features: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    depth_views: bool = False
    seeded_order: bool = False

    @property
    def completes(self) -> bool:
        return bool(self.crop or self.views or self.depth_views)

    @property
    def input_points(self) -> int:
        return max(1, self.n_points - round((0.5 if self.depth_views else self.crop) * self.n_points))

    @property
    def normals(self) -> int | None:
        return 3 * self.features.index("normals") if "normals" in self.features else None

    def colors_of(self, batch: CloudBatch) -> list[Any]:
        """Each cloud's colours, or None."""
        if "colors" not in self.features or batch.features is None:
            return [None] * len(batch.points)
        first = 3 * self.features.index("colors")
        return list(batch.features[..., first : first + 3].cpu().numpy())

    def sampling(self, **reading: Any) -> Sampling:
        points = max(LEAST_SAMPLED, self.n_points)
        most = points if self.seeded_order else DENSE * points
        usual: dict[str, Any] = {"views": self.views, "columns": self.columns, "features": self.features}
        return Sampling(points, most, not self.seeded_order, **usual | reading)

    def up_axis_of(self, clouds: CloudSet) -> str:
        """Another well-known layout has its own up axis. Anything else is taken to be like the training set."""
        is_known = clouds.layout != self.layout or clouds.states_its_axis
        return clouds.up_axis if clouds.up_axis and is_known else self.up_axis

    def pose(self, up_axis: str) -> Pose:
        """What tells two shapes apart for the model."""
        return Pose(up_axis, self.align, has_size=bool(self.scale) or not self.normalise)

    def require_fit(self, source: str, dim: int) -> None:
        if dim != self.dim:
            raise BoswError(
                f"{source}: its points have {dim} coordinates, but the model's have {self.dim}. Give it the same."
            )

    def _normalise(self, up_axis: str, is_partial: bool) -> Normalise:
        """A partial input is made smaller, so that the whole shape fits the unit cube around its centre."""
        share = 0.0
        if is_partial:
            share = self.crop or _VIEW_CROP * self.views or _DEPTH_CROP * self.depth_views
        kind = Normalise if self.normalise else Untouched
        return kind(up_axis, self.align, self.scale, (1 + share) / (1 - share), self.normals)

    def _thinning(self) -> list[Transform]:
        return [] if self.seeded_order else [Thin(DENSE * max(LEAST_SAMPLED, self.n_points))]

    def in_use(self, up_axis: str) -> list[Transform]:
        """From a cloud in its own coordinates to the model's input."""
        resample = Resample(self.input_points, self.n_points, by_radius=not self.seeded_order)
        return [*self._thinning(), self._normalise(up_axis, is_partial=True), resample]

    def in_scoring(self, up_axis: str) -> list[Transform]:
        """A model that completes is given a part of each cloud, and always the same."""
        if self.depth_views:
            whole = dataclasses.replace(self, depth_views=False, n_points=max(self.n_points, LEAST_SAMPLED))
            return [*whole.in_use(up_axis), DepthView(self.input_points, self.normals), *self.in_use("y")]
        return [Crop(self.crop), *self.in_use(up_axis)] if self.crop else self.in_use(up_axis)

    def in_training(self, augmentations: Sequence[Transform]) -> tuple[list[Transform], list[Transform]]:
        """What is done to a cloud once, and what at each step."""
        resample = Resample(self.n_points, self.n_points)
        once: list[Transform] = [*self._thinning(), self._normalise(self.up_axis, is_partial=False), resample.shuffle]
        each_step: list[Transform] = [resample, *augmentations]
        if self.crop or self.depth_views:
            each_step.append(Crop(self.crop) if self.crop else DepthView(self.input_points, self.normals))
        if self.completes:  # the frame comes from the partial input, as it must in use
            each_step.append(dataclasses.replace(self._normalise("y", is_partial=True), scale=self.scale and 1.0))
        return once, each_step

    def examples(self, clouds: CloudSet, rows: Sequence[int], up_axis: str) -> tuple[CloudBatch, Frames]:
        """Some clouds of a set, as they are scored."""
        batch = read_batch(clouds, rows, self.classes, [0] * len(rows) if self.views else None)
        return applied(self.in_scoring(up_axis), batch)


def applied(transforms: Sequence[Transform], batch: CloudBatch) -> tuple[CloudBatch, Frames]:
    """Without randomness, to clouds of any sizes. The frames are the last that they were put in, at the whole scale."""
    batches = []
    placings = []
    for part in rectangular_parts(batch):
        placing = None
        for transform in transforms:
            if isinstance(transform, Normalise):
                frames = transform.frames(part.points)
                part = transform.into(part, frames)
                placing = frames._replace(scale=frames.scale * placing.scale) if placing else frames
            else:
                part = transform(part, None)
        batches.append(part)
        placings.append(placing or ())
    return joined(batches), Frames(*map(torch.cat, zip(*placings)))
