"""Where a cloud stands: its up axis, and the unit ball."""

import numpy as np

UP_AXES = ("x", "y", "z")
TO_Y_UP = {  # points @ matrix
    "x": np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    "y": np.eye(3),
    "z": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
}


def upright(points: np.ndarray, up_axis: str) -> np.ndarray:
    """Turned so that Y is up. Only 3-D points have an up axis."""
    return points @ TO_Y_UP[up_axis] if up_axis != "y" and points.shape[1] == 3 else points


def unit_ball_of(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean, and the distance from it to the farthest point."""
    centre = points[0] + (points - points[0]).mean(0, dtype=np.float64)
    offsets = points - centre
    unit = np.abs(offsets).max() or 1.0  # squares are taken in this unit, so they cannot overflow
    return centre, float(unit * max(1.0, np.square(offsets / unit).sum(1).max()) ** 0.5)


def in_unit_ball(points: np.ndarray) -> np.ndarray:
    centre, radius = unit_ball_of(points)
    return (points - centre) / radius
