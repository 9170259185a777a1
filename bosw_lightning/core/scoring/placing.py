"""What is done to a pair before it is scored: it is normalised, aligned, moved into the target's frame, and thinned."""

import numpy as np

from bosw_lightning.core.frames import unit_ball_of
from bosw_lightning.core.io.shape import Shape

from .distances import voxel_means
from .options import ScoreOptions


def into_unit_ball(shape: Shape) -> np.ndarray:
    """The matrix that puts a shape's centre at the origin, and its farthest point at 1. A mesh's centre is by area."""
    centre, radius = unit_ball_of(shape.corners)
    if shape.is_mesh:
        centre = centre + np.average(shape.points[shape.triangles].mean(1) - centre, 0, shape.areas)
        radius = np.linalg.norm(shape.corners - centre, axis=1).max()
    transform = np.eye(len(centre) + 1)
    transform[:-1, -1] = -centre
    transform[:-1] /= radius
    return transform


def size_of(target: Shape, options: ScoreOptions) -> float:
    """The longest side of a target's box, in the frame in which it is scored."""
    size = max(np.ptp(column) for column in target.corners.T)
    return size * into_unit_ball(target)[0, 0] if options.normalise or options.target_frame else size


def placed(output: Shape, target: Shape, options: ScoreOptions) -> tuple[Shape, Shape, np.ndarray | None]:
    """Also returns the transform of ``align``."""
    if options.normalise:
        output = output.moved(into_unit_ball(output))
        target = target.moved(into_unit_ball(target))
    transform = None
    if options.align:
        from .alignment import alignment

        transform = alignment(output, target, has_scale=options.align == "similarity")
        output = output.moved(transform)
    if options.target_frame:
        frame = into_unit_ball(target)
        output = output.moved(frame)
        target = target.moved(frame)
    if options.voxel:
        output, target = (shape if shape.is_mesh else voxel_means(shape, options.voxel) for shape in (output, target))
    return output, target, transform
