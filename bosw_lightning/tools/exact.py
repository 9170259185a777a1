"""Exact Wasserstein distances, which need no slicing."""

import numpy as np
import torch
from torch import Tensor

from ..ops.matching import on_threads, optimal_matching


def wasserstein(x: np.ndarray, y: np.ndarray, p: float = 2.0) -> float:
    plan = optimal_matching(x, y, p)
    unit = plan.distance.max() or 1
    return float(unit * (plan.mass @ (plan.distance / unit) ** p) ** (1 / p))


def matched_distances(x: Tensor, y: Tensor, threads: int | None = None) -> dict[str, Tensor]:
    """For each pair of a batch, W2 and the mean distance, in the matching that is optimal for squared distances."""
    xs, ys = (clouds.detach().cpu().double().numpy() for clouds in (x, y))
    plans = on_threads(optimal_matching, xs, ys, [2] * len(xs), threads=threads)
    return {
        "w2": torch.tensor([np.sqrt(plan.mass @ plan.distance**2) for plan in plans], dtype=torch.float64),
        "emd": torch.tensor([plan.mass @ plan.distance for plan in plans], dtype=torch.float64),
    }
