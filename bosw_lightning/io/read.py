"""Reads one cloud or mesh, whatever its format."""

from pathlib import Path

import numpy as np

from .._support.errors import BoswError, log, unknown
from .arrays import ARRAY_SUFFIXES, arrays_in, pick_array, require_points_in_rows
from .content import MOST_BYTES, MOST_TEXT_BYTES, first_bytes, naming, require_own_format, require_size
from .meshes import read_obj, read_off, read_stl
from .pcd import read_pcd
from .ply import read_ply
from .shape import Shape
from .text import read_text

TEXT_SUFFIXES = (".xyz", ".pts", ".txt", ".csv", ".tsv", ".asc")
_READERS = {".ply": read_ply, ".off": read_off, ".obj": read_obj, ".stl": read_stl, ".pcd": read_pcd}
CLOUD_SUFFIXES = (*ARRAY_SUFFIXES, *_READERS, *TEXT_SUFFIXES)
COLUMNS = ("auto", "xyz", "all")


def read_shape(path: Path | str, columns: str = "auto", key: str | None = None, key_option: str = "key") -> Shape:
    """The finite points of a file, and its triangles.

    ``columns`` is ``xyz``, ``all``, or ``auto``: all of an array's, and x, y and z of text, where further columns
    are usually normals or colour. ``key`` picks an array, and ``key_option`` names the option that gives it.
    """
    if columns not in COLUMNS:
        raise unknown("columns", columns, COLUMNS)
    path = Path(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix not in CLOUD_SUFFIXES:
            first_bytes(path)
            raise BoswError(f"the format '{suffix}' is not supported. Convert it to one of {' '.join(CLOUD_SUFFIXES)}.")
        require_own_format(path)
        if suffix in ARRAY_SUFFIXES:
            shape = Shape(_read_array(path, columns, key, key_option))
        else:
            require_size(path.stat().st_size, MOST_BYTES if suffix in (".ply", ".pcd", ".stl") else MOST_TEXT_BYTES)
            shape = _READERS[suffix](path) if suffix in _READERS else Shape(read_text(path, columns == "all"))
        return shape.finite()


def read_cloud(
    path: Path, mesh_points: int, columns: str, key: str | None, key_option: str = "key", refuse_nan: bool = False
) -> np.ndarray:
    """A cloud whole, or ``mesh_points`` points of a mesh. Non-finite points get a notice, or are refused."""
    shape = read_shape(path, columns, key, key_option)
    if shape.dropped and refuse_nan:
        raise BoswError(f"{path}: {shape.dropped:,} of its points are NaN or infinite. Remove or repair them.")
    notice_dropped(path, shape.dropped)
    return shape.cloud(mesh_points)


def notice_dropped(path: Path, count: int) -> None:
    if count:
        log.warning(f"{path}: dropped {count:,} points that are NaN or infinite.")


def require_same_dimension(paths: list[Path], first: np.ndarray, second: np.ndarray) -> None:
    if first.shape[1] != second.shape[1]:
        raise BoswError(
            f"the points of {paths[0]} have {first.shape[1]} coordinates, and those of {paths[1]} have "
            f"{second.shape[1]}. They must have the same; to use the first three of each, set columns to xyz."
        )


def _read_array(path: Path, columns: str, key: str | None, key_option: str) -> np.ndarray:
    array = pick_array(arrays_in(path), key, key_option)
    if len(array.shape) == 3 and array.shape[0] > 1:
        raise BoswError(f"it holds {array.shape[0]:,} clouds, of shape {array.shape}. Name a file with one cloud.")
    require_size(array.nbytes, MOST_BYTES)
    values = array.read()
    if names := values.dtype.names:
        return np.stack([values[{name.lower(): name for name in names}[axis]] for axis in "xyz"], 1, dtype=np.float64)
    if columns != "all":
        require_points_in_rows(array.shape)
    return values.reshape(array.shape[-2:])[:, : 3 if columns == "xyz" else None].astype(np.float64)
