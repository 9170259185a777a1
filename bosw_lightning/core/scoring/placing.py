"""What is done to a pair before it is scored: it is normalised, aligned, moved into the target's frame, and thinned."""

from typing import TYPE_CHECKING

import numpy as np

from bosw_lightning.core.frames import unit_ball_of
from bosw_lightning.core.io.shape import Shape

from .distances import voxel_means
from .options import ScoreOptions

if TYPE_CHECKING:
    from .alignment.search import Alignment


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


def _normalised(shape: Shape, options: ScoreOptions) -> Shape:
    return shape.moved(into_unit_ball(shape)) if options.normalise else shape


def alignment_of(output: Shape, target: Shape, options: ScoreOptions) -> "Alignment | None":
    if not options.align:
        return None
    from .alignment.search import align

    shapes = _normalised(output, options), _normalised(target, options)
    return align(*shapes, options.align == "similarity", options.in_place)


def placed(output: Shape, target: Shape, options: ScoreOptions, alignment: "Alignment | None") -> tuple[Shape, Shape]:
    output = _normalised(output, options)
    target = _normalised(target, options)
    if alignment:
        output = output.moved(alignment.transform)
    if options.target_frame:
        frame = into_unit_ball(target)
        output = output.moved(frame)
        target = target.moved(frame)
    if options.voxel:
        output, target = (shape if shape.is_mesh else voxel_means(shape, options.voxel) for shape in (output, target))
    return output, target
