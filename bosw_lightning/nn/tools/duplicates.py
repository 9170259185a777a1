"""The closest pairs of a dataset's shapes, by the sliced distance."""

from typing import Any, NamedTuple

import numpy as np
import torch

from bosw_lightning.nn.devices import usable_device

from .pairwise import pairwise_distances

MOST_SHAPES = 20_000
NEAR = 0.02  # of the smaller shape's spread


class ClosestPairs(NamedTuple):
    distances: np.ndarray
    closest: list[tuple[float, int, int]]
    near_duplicates: int


def closest_pairs(clouds: list[np.ndarray], count: int, device: str, **slicing: Any) -> ClosestPairs:
    target_device = usable_device(device)
    distances = (
        pairwise_distances([torch.from_numpy(cloud).to(target_device) for cloud in clouds], **slicing).cpu().numpy()
    )
    spreads = np.array([np.sqrt(cloud.var(0).mean()) for cloud in clouds])
    near_duplicates = 0
    closest: list[tuple[float, int, int]] = []
    for first, row in enumerate(distances):
        later = slice(first + 1, None)
        near_duplicates += int((row[later] <= NEAR * np.minimum(spreads[first], spreads[later])).sum())
        worst = closest[-1][0] if len(closest) == count else np.inf
        nearer = first + 1 + np.flatnonzero(row[later] < worst)
        closest = sorted(closest + [(float(row[second]), first, int(second)) for second in nearer])[:count]
    return ClosestPairs(distances, closest, near_duplicates)
