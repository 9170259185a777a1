"""Writes one cloud, in full precision, as NPY, PLY or text."""

from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.storage import atomic

from .ply import ply_bytes
from .read import TEXT_SUFFIXES

_SUFFIXES = (".npy", ".ply", *TEXT_SUFFIXES)


def check_cloud_suffix(path: Path, dim: int = 3) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise BoswError(
            f"{path}: a cloud cannot be written in this format. End the name in one of {' '.join(_SUFFIXES)}."
        )
    if path.suffix.lower() == ".ply" and dim != 3:
        raise BoswError(f"{path}: PLY holds 3-D points, and these have dimension {dim}. Write .npy or .txt instead.")


def write_cloud(path: Path, points: np.ndarray, colors: np.ndarray | None = None, **fields: np.ndarray) -> None:
    """Only PLY holds the ``colors``, from 0 to 1, and further ``fields`` with a value for each point."""
    dim, suffix = points.shape[-1], path.suffix.lower()
    check_cloud_suffix(path, dim)
    with atomic(path) as partial, partial.open("wb") as file:
        if suffix == ".npy":
            np.save(file, points)
        elif suffix == ".ply":
            file.write(ply_bytes(points, colors, fields))
        else:
            header = {".csv": "x,y,z" if dim == 3 else "", ".pts": str(len(points))}.get(suffix, "")
            separator = {".csv": ",", ".tsv": "\t"}.get(suffix, " ")
            np.savetxt(
                file, points, "%.9g" if points.dtype == np.float32 else "%.17g", separator, header=header, comments=""
            )
