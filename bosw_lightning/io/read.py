"""Reads one cloud or mesh, whatever its format."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._support.errors import BoswError, log, unknown
from .arrays import ARRAY_SUFFIXES, arrays_in, pick_array, require_points_in_rows
from .content import MOST_BYTES, MOST_TEXT_BYTES, first_bytes, naming, require_own_format, require_size
from .gltf import read_gltf
from .meshes import is_text_stl, read_obj, read_off, read_stl
from .pcd import read_pcd
from .ply import read_ply
from .scans import is_colmap, read_bin, read_colmap_text, read_las, read_ptx
from .shape import Shape
from .text import read_text

TEXT_SUFFIXES = (".xyz", ".pts", ".txt", ".csv", ".tsv", ".asc")
_READERS: dict[str, Callable[[Path], Shape]] = {".off": read_off, ".obj": read_obj, ".ply": read_ply, ".stl": read_stl}
_READERS |= {".glb": read_gltf, ".gltf": read_gltf, ".pcd": read_pcd, ".las": read_las, ".laz": read_las}
_READERS |= {".ptx": read_ptx, ".bin": read_bin}
CLOUD_SUFFIXES = (*_READERS, *ARRAY_SUFFIXES, *TEXT_SUFFIXES, ".xyzn", ".xyzrgb")  # of two copies, the earlier is read
CONVERTERS = {  # formats that are not read, and what turns them into one that is
    **dict.fromkeys((".e57", ".fls", ".rcp", ".rcs", ".ptg", ".zfs"), "CloudCompare or the scanner's software"),
    **dict.fromkeys((".step", ".stp", ".iges", ".igs", ".brep"), "Gmsh or FreeCAD"),
    **dict.fromkeys((".fbx", ".dae", ".3ds", ".blend", ".usd", ".usdz", ".wrl", ".x3d", ".3mf"), "Blender or MeshLab"),
    **dict.fromkeys((".vtk", ".vtp"), "ParaView"),
    ".drc": "draco_decoder",
}
COLUMNS = ("auto", "xyz", "all")


def read_shape(
    path: Path | str, columns: str = "auto", key: str | None = None, key_option: str = "key", colors: bool = False
) -> Shape:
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
            way = f"With {CONVERTERS[suffix]}, convert it" if suffix in CONVERTERS else "Convert it"
            raise BoswError(f"the format '{suffix}' is not supported. {way} to one of {' '.join(CLOUD_SUFFIXES)}.")
        head = require_own_format(path)
        if suffix in ARRAY_SUFFIXES:
            return Shape(_read_array(path, columns, key, key_option)).finite()
        size = path.stat().st_size
        require_size(size, MOST_TEXT_BYTES if size > MOST_TEXT_BYTES and _is_text(path, size) else MOST_BYTES)
        if suffix == ".ply":
            return read_ply(path, colors).finite()
        if suffix in _READERS:
            return _READERS[suffix](path).finite()
        return (read_colmap_text(path) if is_colmap(path, head) else Shape(read_text(path, columns == "all"))).finite()


def _is_text(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        head, suffix = file.read(1 << 16), path.suffix.lower()
    if suffix in (".ply", ".pcd"):
        return bool(re.search(rb"(?im)^(format|data)[ \t]+ascii", head.replace(b"\r", b"\n")))
    return is_text_stl(head[:2048], size) if suffix == ".stl" else suffix not in (".glb", ".las", ".laz", ".bin")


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
