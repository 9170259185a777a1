"""Distances to a mesh, in torch. The kernel finds the nearest places, and autograd holds those fixed."""

from typing import Any

import torch
from torch import Tensor

from bosw_lightning.core.meshes import feet_on_meshes

from .neighbours import gather
from .precision import widest_float
from .tracing import outside_compiler


@outside_compiler
def distances_to_meshes(points: Tensor, is_real: Tensor | None, vertices: Tensor, faces: Any) -> Tensor:
    """From points (B, n, 3) to one mesh (1, v, 3), or to one each."""
    wide = widest_float(points.device)
    counted = None if is_real is None else is_real.numpy(force=True)
    feet = feet_on_meshes(points.numpy(force=True), counted, vertices.numpy(force=True), faces, with_blends=True)
    corners = torch.from_numpy(feet.corners).to(points.device).reshape(len(vertices), -1)
    starts = points if is_real is None else points.where(is_real[..., None], 0)
    offsets = starts.to(wide)[:, :, None] - gather(vertices.to(wide), corners).view(*points.shape, 3)
    gaps = (offsets * torch.from_numpy(feet.blends).to(wide).to(points.device)[..., None]).sum(2)
    return torch.linalg.vector_norm(gaps, dim=2).to(points.dtype)
