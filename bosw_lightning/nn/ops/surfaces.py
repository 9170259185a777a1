"""Distances to a mesh, in torch. The kernel finds the nearest places, and autograd holds those fixed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .clouds import wide_tensors


def distances_with_gradients(points: Any, vertices: Any, corners: np.ndarray, blends: np.ndarray) -> Tensor:
    """Point i is nearest to the vertices ``corners[i]``, blended by ``blends[i]``."""
    (points, vertices), dtype = wide_tensors(points, vertices)
    offsets = points[:, None] - vertices[torch.from_numpy(corners).to(points.device)]
    gaps = (offsets * torch.from_numpy(blends).to(points)[..., None]).sum(1)
    return torch.linalg.vector_norm(gaps, dim=1).to(dtype)
