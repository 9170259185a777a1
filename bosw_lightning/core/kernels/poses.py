"""Rates very many poses, each of which lays a pair of one cloud's points on a pair of another's."""

from typing import NamedTuple

import numpy as np

from .jit import entry


class Field(NamedTuple):
    """A grid (i, j, k, 3) around a surface. Each cell holds the nearest normal, which fades with the distance."""

    normals: np.ndarray
    corner: np.ndarray
    cell: float


@entry
def rate_poses(
    x_frames: np.ndarray, y_frames: np.ndarray, matches: np.ndarray, has_scale: bool, probes: np.ndarray, field: Field
) -> tuple[np.ndarray, np.ndarray]:
    """For each match of two frames: its pose (3, 4), and how closely that lays the probes on the surface, up to 1.

    A frame is three axes, an origin and a length: 13 numbers. A probe is a point and its normal.
    """
    poses = np.empty((len(matches), 3, 4), np.float32)
    ratings = np.empty(len(matches), np.float32)
    turn = np.empty((3, 3), np.float32)
    grid = field.normals
    per_cell = np.float32(1 / field.cell)
    for number in range(len(matches)):
        x = x_frames[matches[number, 0]]
        y = y_frames[matches[number, 1]]
        pose = poses[number]
        scale = y[12] / x[12] if has_scale else np.float32(1)
        for row in range(3):
            pose[row, 3] = y[9 + row]
            for axis in range(3):
                turn[row, axis] = y[row] * x[axis] + y[3 + row] * x[3 + axis] + y[6 + row] * x[6 + axis]
                pose[row, axis] = scale * turn[row, axis]
                pose[row, 3] -= pose[row, axis] * x[9 + axis]
        rating = np.float32(0)
        for probe in range(len(probes)):
            a, b, c = probes[probe, 0], probes[probe, 1], probes[probe, 2]
            i = (pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3] - field.corner[0]) * per_cell
            j = (pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3] - field.corner[1]) * per_cell
            k = (pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3] - field.corner[2]) * per_cell
            if (min(i, j, k) >= 0) & (i < grid.shape[0]) & (j < grid.shape[1]) & (k < grid.shape[2]):
                cosine = np.float32(0)
                for row in range(3):
                    normal = turn[row, 0] * probes[probe, 3] + turn[row, 1] * probes[probe, 4]
                    normal += turn[row, 2] * probes[probe, 5]
                    cosine += normal * grid[np.uintp(i), np.uintp(j), np.uintp(k), row]
                rating += cosine * cosine
        ratings[number] = rating / len(probes)
    return poses, ratings
