"""Where a dataset's clouds are kept: in memory, or in a file that is read on demand.

All ranks and workers of a node share a file, in the system's page cache, and it may be larger than memory.
"""

import contextlib
import functools
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.arrays import StoredArray, open_hdf5
from bosw_lightning.core.io.content import naming

Arrays = np.ndarray | list[np.ndarray]  # clouds: one array, or a list where their sizes may differ


def _version_of(path: Path) -> str:
    with contextlib.suppress(OSError):
        status = path.stat()
        return f"{status.st_size}:{status.st_mtime_ns}"
    return ""


@functools.lru_cache(64)
def _handle(path: Path, version: str, process: int) -> Any:
    """One handle for each process: reads go wrong through one that was opened before a fork."""
    return open_hdf5(path)


@dataclass(eq=False)
class CloudFile:
    """An array (clouds, points, columns); or with ``starts``, an array (points, columns) of one cloud after another."""

    array: StoredArray
    is_channels_first: bool = False
    starts: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._version = _version_of(self.array.path)

    def read(self, rows: Sequence[int]) -> Any:
        path = self.array.path
        try:
            with naming(path):
                return self._read(rows)
        finally:  # after the read, so that a change in the middle of it is seen too
            if _version_of(path) != self._version:
                raise BoswError(
                    f"{path} was changed or deleted while it was in use. Restore it and run the command again; "
                    "new data needs a new run."
                )

    def _read(self, rows: Sequence[int]) -> Arrays:
        if self.starts is not None:
            return self.array.runs([(self.starts[row], self.starts[row + 1]) for row in rows])
        if self.array.offset is not None:
            values = self.array.rows(rows)
        else:
            source = _handle(self.array.path, self._version, os.getpid())[self.array.key]
            values = np.stack([source[row] for row in rows])
        return values.mT if self.is_channels_first else values


class Feature(NamedTuple):
    """Three columns of another array, or of the points' own, and what they are divided by."""

    file: CloudFile | None
    columns: list[int]
    unit: int


@dataclass(eq=False)
class Store:
    """Clouds, whose columns are ``dim`` coordinates and then any features.

    Attributes:
        checksum: It depends on their values, and not on where they are kept.
        counts: How many of each cloud's rows are points.
        offsets: What was taken off each cloud's coordinates, so that float32 holds them precisely.
        features: In an array of many clouds, where the features are found.
        padding: Which of a cloud's rows only fill it up.
        signatures: Of each cloud's whole file, where the cloud is only a sample of that.
        key: The array that holds them, in a file with named arrays.
    """

    source: CloudFile | Sequence[np.ndarray] = field(repr=False)
    dim: int
    checksum: str
    mean_points: float
    counts: np.ndarray | None = None
    offsets: np.ndarray | None = None
    features: list[Feature] = field(default_factory=list)
    padding: Callable[[np.ndarray], np.ndarray] | None = None
    signatures: np.ndarray | None = None
    key: str = ""

    @classmethod
    def of(cls, clouds: Sequence[np.ndarray], dim: int) -> "Store":
        checksum = 0
        for cloud in clouds:
            checksum = zlib.crc32(np.ascontiguousarray(cloud).data, checksum)
        return cls(clouds, dim, f"{checksum:08x}", sum(map(len, clouds)) / len(clouds))

    def read(self, rows: Sequence[int]) -> Arrays:
        if not isinstance(self.source, CloudFile):
            return [self.source[row] for row in rows]
        clouds = self.source.read(rows)
        if isinstance(clouds, np.ndarray):
            clouds = self._with_features(clouds, rows)
        if self.counts is not None:
            clouds = [cloud[: self.counts[row]] for cloud, row in zip(clouds, rows)]
        if self.padding:
            clouds = [cloud[~self.padding(cloud[:, : self.dim])] for cloud in clouds]
        if self.offsets is not None and self.offsets[list(rows)].any():
            shifts = np.pad(self.offsets[list(rows)], ((0, 0), (0, clouds[0].shape[1] - self.dim)))
            clouds = [cloud + shift for cloud, shift in zip(clouds, shifts)]
        return clouds

    def _with_features(self, values: np.ndarray, rows: Sequence[int]) -> np.ndarray:
        parts = [values[..., : self.dim]]
        for file, columns, unit in self.features:
            parts.append((file.read(rows) if file else values)[..., columns] / unit)
        return np.concatenate(parts, 2) if self.features else parts[0]
