"""What kind of thing a file of bare numbers holds: a shape, colours, normals, a few points, or no shape at all."""

import enum
import re
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io import ReadOptions, Shape, read_shape
from bosw_lightning.core.io.arrays import ARRAY_SUFFIXES
from bosw_lightning.core.io.options import CameraMatrix, NoShape
from bosw_lightning.core.io.read import TEXT_SUFFIXES

from .splits import words_of

NO_SHAPE = "no shape: notes, labels, a matrix or poses"
_FEW = 16  # points, as in a box or a skeleton
_MOST_LOOKED_AT_BYTES = 1 << 24
_MATRIX_ROWS = 4
_WIDTHS_OF_CLOUDS = (3, 4, 6, 9)  # points alone, or with an intensity, normals or colours
_COLOUR_WORDS = {"color", "colors", "colour", "colours", "rgb"}
_NORMAL_WORDS = {"normal", "normals", "nrm"}


class Form(enum.Enum):
    SHAPE = enum.auto()
    COLOURS = enum.auto()
    NORMALS = enum.auto()
    FEW_POINTS = enum.auto()


_NOTES = re.compile(
    r"(read_?me|licen[cs]e|copying|notes?|file_?list|taxonomy|metadata.*|.*_names|classes|categor(y|ies)|labels?|all"
    r"|calib\w*|poses?|times\w*|cameras?|(in|ex)trinsics?|trajectory|odometry|oxts)\.(txt|csv|np[yz])",
    re.IGNORECASE,
)


def may_be_notes(file: str) -> bool:
    return bool(_NOTES.fullmatch(file.rpartition("/")[2]))


def require_shape(shape: Shape) -> None:
    """Refuse a camera's matrix, a rotation or a pose."""
    rows = shape.points
    if len(shape.triangles) or rows.shape not in ((3, 3), (3, 4), (4, 3), (4, 4)):
        return
    is_camera = rows[2, 2] == 1 and not rows[(1, 2, 2), (0, 0, 1)].any() and min(rows[0, 0], rows[1, 1]) > 1
    starts_with_turn = np.allclose(rows[:3, :3] @ rows[:3, :3].T, np.eye(3), atol=1e-3)
    ends_like_pose = len(rows) == 3 or not rows[3, :3].any() or rows[3, -1] == 1
    is_affine = rows.shape == (4, 4) and rows[3].tolist() == [0, 0, 0, 1]
    if is_camera or is_affine or (starts_with_turn and ends_like_pose):
        raise CameraMatrix("it holds a camera's matrix or a pose. Name a cloud.")


def form_of(path: Path, options: ReadOptions) -> Form | None:
    """None for a file that cannot be a shape. A name never decides, but may confirm what the values suggest."""
    is_bare_numbers = path.suffix.lower() in (*TEXT_SUFFIXES, *ARRAY_SUFFIXES)
    if not is_bare_numbers or not path.is_file() or path.stat().st_size > _MOST_LOOKED_AT_BYTES:
        return Form.SHAPE
    is_note = _NOTES.fullmatch(path.name) or _NOTES.fullmatch(path.parent.name + path.suffix)
    try:
        shape = read_shape(path, ReadOptions(columns="all", key=options.key, read_as=options.read_as))
        require_shape(shape)
    except BoswError as error:
        return None if is_note or isinstance(error, NoShape) else Form.SHAPE

    count, columns = shape.points.shape
    if columns == 1 and options.columns != "all":
        return None
    if is_note and (count <= _MATRIX_ROWS or columns not in _WIDTHS_OF_CLOUDS):
        return None
    return _form_of_values(shape.points, set(words_of(f"{path.parent.name} {path.stem}")))


def _form_of_values(values: np.ndarray, words: set[str]) -> Form:
    """``words`` are those of the file's name and of its folder's."""
    fits_a_byte = values.min() >= 0 and values.max() <= 255
    is_whole = not (values % 1).any()
    if fits_a_byte and (is_whole or words & _COLOUR_WORDS):
        return Form.COLOURS
    if words & _NORMAL_WORDS and np.allclose(np.linalg.norm(values, axis=1), 1, atol=0.02):
        return Form.NORMALS
    return Form.FEW_POINTS if len(values) <= _FEW else Form.SHAPE
