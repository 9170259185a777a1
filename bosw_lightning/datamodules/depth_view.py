"""What a depth camera would see of a whole shape."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from bosw_lightning.nn.directions.ahead import send

from .augmentation import mapped, noise_like, turns
from .batch import CloudBatch, index_of
from .transforms import Randomness, Request, picked

# Lengths are in radii of the shape, and angles in degrees.
_TILTS = (-5, 50)
_ROLLS = (-8, 8)
_DISTANCES = (2.5, 6)  # of the camera
_MOST_NOISE = 0.015  # its deviation along the line of sight; across it, a third of that
_MOST_STRAYS = 0.02  # as a share of the points
_STRAY_NOISE = 0.1  # their deviation
_CELLS = 48  # across the depth buffer. A point also covers the two cells to each side, so a thousand close a surface.
_SLOPE = 2.0  # a surface may recede this fast without hiding itself
_THICKNESS = 0.05  # a point this far behind a surface is still part of it
_NEARLY_WHOLE = 0.1  # the share of views that see deep into the shape, as a scan from several sides does


def _between(generator: Randomness, low: float, high: float) -> np.ndarray:
    return low + (high - low) * generator.uniform()


def _for_each_cloud(values: np.ndarray, clouds: Tensor) -> Tensor:
    return send(torch.from_numpy(values), clouds)[:, None]


def depth_behind_front(clouds: Tensor, distances: Tensor) -> Tensor:
    """(B, n): how far each point lies behind the surface that a camera on the Z axis sees in its direction."""
    radii = clouds.norm(dim=2).amax(1, keepdim=True).clamp(min=1e-12)
    across, up, nearness = (clouds / radii[..., None]).unbind(2)
    zoom = (distances.square() - 1).sqrt() / (distances - nearness)  # the unit ball just fills the picture
    column, row = (((values * zoom + 1) * _CELLS / 2).long().clamp(0, _CELLS - 1) for values in (across, up))
    cells = row * _CELLS + column
    front = nearness.new_full((len(clouds), _CELLS**2), -2).scatter_reduce_(1, cells, nearness, "amax")
    front = front.view(-1, 1, _CELLS, _CELLS)
    for _ in range(2):
        front = torch.maximum(front, max_pool2d(front, 3, 1, 1) - _SLOPE * 2 / _CELLS)
    return front.flatten(1).gather(1, cells) - nearness


@dataclass
class DepthView:
    """Each upright shape is turned into a camera's frame, and becomes the target. The camera is on +Z, with Y up.

    The input is ``points`` of those that the camera sees, with noise and a few strays. In scoring, a shape's view
    follows from its index.
    """

    points: int
    normals: int | None = None

    def __call__(self, batch: CloudBatch, generator: Randomness | None) -> CloudBatch:
        if generator is None:
            requests = [Request(0, max(index, 0), np.zeros(1)) for index in index_of(batch).tolist()]
            generator = Randomness(0, requests, batch.points.device)
        batch = mapped(batch, self._poses(generator), self.normals)
        seen = picked(batch, self._visible(batch.points, generator))
        return seen._replace(points=seen.points + self._errors(seen.points, generator), target=batch.points)

    def _poses(self, generator: Randomness) -> np.ndarray:
        heading = turns(_between(generator, 0, 2 * math.pi), 0, 2)
        tilt = turns(np.radians(_between(generator, *_TILTS)), 2, 1)
        roll = turns(np.radians(_between(generator, *_ROLLS)), 0, 1)
        return heading @ tilt @ roll

    def _visible(self, clouds: Tensor, generator: Randomness) -> Tensor:
        """The places of the input's points. Where too few are visible, some come twice."""
        depths = depth_behind_front(clouds, _for_each_cloud(_between(generator, *_DISTANCES), clouds))
        reaches = np.where(generator.uniform() < _NEARLY_WHOLE, generator.uniform(), _THICKNESS)
        is_hidden = depths > _for_each_cloud(reaches, clouds)
        visible_first = is_hidden.byte().argsort(dim=1, stable=True)
        counts = (~is_hidden).sum(1, keepdim=True)
        return visible_first.gather(1, torch.arange(self.points, device=clouds.device) * counts // self.points)

    def _errors(self, clouds: Tensor, generator: Randomness) -> Tensor:
        """Of measurement. A stray is a point whose depth is far off, as at an object's edge."""
        noise = noise_like(clouds, 0, generator.uniform())
        errors = noise * _for_each_cloud(np.outer(_between(generator, 0, _MOST_NOISE), [1 / 3, 1 / 3, 1]), clouds)
        strays = _for_each_cloud(_between(generator, 0, _MOST_STRAYS) * self.points - 1, clouds)
        is_stray = torch.arange(self.points, device=clouds.device) < strays
        errors[..., 2] += _STRAY_NOISE * noise[..., 0] * is_stray
        return errors
