"""Poses: matrices (..., 4, 4) that turn, scale and shift points."""

import numpy as np


def pose_of(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    poses = np.zeros((*linear.shape[:-2], 4, 4))
    poses[..., :3, :3] = linear
    poses[..., :3, 3] = shift
    poses[..., 3, 3] = 1
    return poses


def moved(points: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """(..., n, 3)."""
    return points @ poses[..., :3, :3].mT + poses[..., None, :3, 3]


def scales_of(poses: np.ndarray) -> np.ndarray:
    return np.linalg.norm(poses[..., :3, 0], axis=-1)


def distinct(poses: np.ndarray, points: np.ndarray, gap: float, count: int) -> list[int]:
    """The indices of the first poses that each put the points farther than ``gap`` from where the others do."""
    images = moved(points[:16], poses).reshape(len(poses), 3 * len(points[:16]))
    is_open = np.ones(len(poses), bool)
    kept: list[int] = []
    while is_open.any() and len(kept) < count:
        kept.append(int(is_open.argmax()))
        offsets = images - images[kept[-1]]
        is_open &= np.einsum("ij,ij->i", offsets, offsets) > gap**2 * len(points[:16])
    return kept
