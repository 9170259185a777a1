"""Reads one cloud or mesh, whatever its format."""

import dataclasses
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, log, option

from .arrays import ARRAY_SUFFIXES, StoredArray, arrays_in, feature_array, is_channels_first, pick_array
from .content import MOST_BYTES, MOST_TEXT_BYTES, first_bytes, naming, require_own_format, require_size
from .features import fitting_columns, named_columns
from .gltf import read_gltf
from .lidar import is_colmap, read_bin, read_colmap_text, read_las, read_ptx
from .meaning import as_meant
from .meshes import is_text_stl, read_obj, read_off, read_stl
from .options import ReadOptions
from .organised import holds_many
from .pcd import read_pcd
from .ply import read_ply
from .shape import Shape, columns_at
from .text import read_text

TEXT_SUFFIXES = (".xyz", ".pts", ".txt", ".csv", ".tsv", ".asc")
_READERS: dict[str, Callable[[Path, ReadOptions], Shape]] = {".off": read_off, ".obj": read_obj, ".ply": read_ply}
_READERS |= {".stl": read_stl, ".glb": read_gltf, ".gltf": read_gltf, ".pcd": read_pcd}
_READERS |= {".las": read_las, ".laz": read_las, ".ptx": read_ptx, ".bin": read_bin}
CLOUD_SUFFIXES = (*_READERS, *ARRAY_SUFFIXES, *TEXT_SUFFIXES, ".xyzn", ".xyzrgb")  # of two copies, the earlier is read
CONVERTERS = {  # formats that are not read, and what turns them into one that is
    **dict.fromkeys((".e57", ".fls", ".rcp", ".rcs", ".ptg", ".zfs"), "CloudCompare or the scanner's software"),
    **dict.fromkeys((".step", ".stp", ".iges", ".igs", ".brep"), "Gmsh or FreeCAD"),
    **dict.fromkeys((".fbx", ".dae", ".3ds", ".blend", ".usd", ".usdz", ".wrl", ".x3d", ".3mf"), "Blender or MeshLab"),
    **dict.fromkeys((".vtk", ".vtp"), "ParaView"),
    ".drc": "draco_decoder",
}
_USUAL = ReadOptions()


def read_shape(path: os.PathLike | str, options: ReadOptions = _USUAL) -> Shape:
    """The points that a file means, and its triangles."""
    path = Path(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix not in CLOUD_SUFFIXES:
            first_bytes(path)
            way = f"With {CONVERTERS[suffix]}, convert it" if suffix in CONVERTERS else "Convert it"
            raise BoswError(f"the format '{suffix}' is not supported. {way} to one of {' '.join(CLOUD_SUFFIXES)}.")
        head = require_own_format(path)
        if suffix in ARRAY_SUFFIXES:
            arrays = arrays_in(path)
            array = pick_array(arrays, options)
            if path.name == "coord.npy" and options.features:  # Pointcept keeps a file for each array
                arrays = {file.stem: arrays_in(file)[""] for file in path.parent.glob("[cn]o[lr]*.npy")}
            return shape_in(array, arrays, options)
        size = path.stat().st_size
        require_size(size, MOST_TEXT_BYTES if size > MOST_TEXT_BYTES and _is_text(path, size) else MOST_BYTES)
        reader = _READERS.get(suffix, read_colmap_text if is_colmap(path, head) else read_text)
        return as_meant(reader(path, options), options)


def _is_text(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        head = file.read(1 << 16)
        suffix = path.suffix.lower()
    if suffix in (".ply", ".pcd"):
        return bool(re.search(rb"(?im)^(format|data)[ \t]+ascii", head.replace(b"\r", b"\n")))
    return is_text_stl(head[:2048], size) if suffix == ".stl" else suffix not in (".glb", ".las", ".laz", ".bin")


def notice_dropped(path: Path, count: int) -> None:
    if count:
        log.warning(f"{path}: dropped {count:,} points that are NaN, infinite or marked as absent.")


def require_same_dimension(paths: Sequence[Path | str], first: np.ndarray, second: np.ndarray) -> None:
    if first.shape[1] != second.shape[1]:
        has_three = min(first.shape[1], second.shape[1]) >= 3
        fix = f"To use the first three of each, add {option('data.columns')} xyz" if has_three else "Save both alike"
        raise BoswError(
            f"the points of {paths[0]} have {first.shape[1]} coordinates, and those of {paths[1]} have "
            f"{second.shape[1]}. {fix}."
        )


def shape_in(array: StoredArray, arrays: dict[str, StoredArray], options: ReadOptions) -> Shape:
    """One cloud. Its features are among its own columns, or in the ``arrays`` beside it."""
    if holds_many(array, options) and array.shape[0] > 1:
        raise BoswError(f"it holds {array.shape[0]:,} clouds, of shape {array.shape}. Name a file with one cloud.")
    require_size(array.nbytes, MOST_BYTES)
    values = array.read()
    if values.dtype.names:
        return as_meant(dataclasses.replace(_shape_of_records(values), key=array.key), options)

    is_frame = values.ndim == 3 and len(values) > 1
    if not is_frame and is_channels_first(array.shape, options):
        values = values.mT
    values = values.reshape(-1, values.shape[-1])
    dim = 3 if is_frame else options.coordinates(values.shape[1])
    shape = Shape(values[:, :dim].astype(np.float64, copy=False), key=array.key)
    if options.features:
        shape.features = columns_at(values, fitting_columns(values))
    for name in options.features:
        if beside := feature_array(arrays, array, name):
            shape.features[name] = beside.read()[..., :3].reshape(-1, 3)
    if is_frame:  # a pixel without a depth is all zeros, or NaN
        shape = shape.without_absent(~shape.points.any(1) | np.isnan(shape.points).any(1))
    return as_meant(shape, options)


def _shape_of_records(records: np.ndarray) -> Shape:
    fields = records.dtype.names or ()
    names = [name.lower() for name in fields]
    groups = named_columns(names) | {"points": [names.index(axis) for axis in "xyz"]}
    arrays = {what: np.stack([records[fields[column]] for column in columns], 1) for what, columns in groups.items()}
    return Shape(arrays.pop("points").astype(np.float64), features=arrays)
