"""Writes clouds, in full precision: one as NPY, PLY or text, and many as one array or as a folder."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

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
    dim = points.shape[-1]
    suffix = path.suffix.lower()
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


class CloudWriter:
    """Where ``-o`` puts clouds: a folder with a file for each name, one .npy of them all, or one cloud's file."""

    def __init__(self, output: Path, names: Sequence[str], dim: int, inputs: Sequence[Path], is_one: bool = False):
        self.is_folder = is_folder(output, *inputs)
        self.is_stack = not self.is_folder and not is_one and output.suffix.lower() == ".npy"
        self.files = files_in(output, names, ".ply" if dim == 3 else ".npy") if self.is_folder else [output]
        if not self.is_folder and not self.is_stack and len(names) > 1:
            raise BoswError(
                f"{output} can hold one cloud, and there are {len(names):,}. Name an .npy file or a folder."
            )
        check_cloud_suffix(self.files[0], dim)

    def write(self, clouds: Iterable[np.ndarray]) -> None:
        for file, points in zip(self.files, [np.stack(list(clouds))] if self.is_stack else clouds):
            write_cloud(file, points)


def is_folder(output: Path, *inputs: Path) -> bool:
    """Whether an output names a folder. New shapes inside a dataset would become part of it."""
    if output.suffix and not output.is_dir():
        return False
    if any(source.exists() and source.resolve() in (output.resolve(), *output.resolve().parents) for source in inputs):
        raise BoswError(f"{output} is inside the input, whose files could be lost. Choose a folder outside it.")
    return True


def files_in(folder: Path, names: Sequence[str], suffix: str) -> list[Path]:
    """A file for each name. Names may come from a stored dataset, so none can lead out of the folder."""
    files = []
    taken = set()
    for name in names:
        parts = [re.sub(r'[<>:"\\|?*\x00-\x1f]', "_", part) for part in PurePosixPath(name).parts if part.strip("./")]
        stem = re.sub(r"\.\w+(\[[^][]*\])?$", lambda match: f"_{match[1][1:-1]}" if match[1] else "", "/".join(parts))
        stem = stem or "shape"
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        files.append(folder / f"{stem}{suffix}")
    return files
