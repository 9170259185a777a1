"""How files become clouds, and the prepared dataset that holds those in one HDF5 file. docs/data.md has its format."""

import fnmatch
import functools
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.io import ReadOptions, Shape
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.storage import atomic

from .cloudset import CloudSet
from .signatures import Pose

PREPARED_VERSION = 1
PREPARED_MARK = "bosw-lightning"
LEAST_SAMPLED = 2048
DENSE = 8  # times as many points as a mesh gives are kept of a cloud, so that each epoch sees others


@dataclass(frozen=True)
class Sampling(ReadOptions):
    """Which files of a dataset are read, and how each becomes a cloud. The result depends on its content alone.

    A mesh gives ``points`` points, and a cloud keeps at most ``most``: by default as many. With ``by_radius``, which
    those are does not depend on the order of its rows, or on its pose.
    """

    points: int
    most: int | None = None
    by_radius: bool = True
    variant: str | None = None
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    views: bool = False  # whether partial views are read too

    def of_files(self) -> tuple:
        """All that decides a file's cloud."""
        reading = self.columns, self.key, self.read_as, self.features, self.zeros, self.asks
        return self.points, self.most, self.by_radius, *reading

    def dim_of(self, cloud: np.ndarray) -> int:
        return cloud.shape[-1] - 3 * len(self.features)

    def cloud_of(self, shape: Shape) -> np.ndarray:
        return self.thin(shape.cloud(self.points, features=self.features))

    def thin(self, cloud: np.ndarray) -> np.ndarray:
        count = min(self.most or self.points, len(cloud))
        if count == len(cloud) or not self.by_radius:
            return thinned(cloud, count)
        points = cloud[:, : self.dim_of(cloud)]
        offsets = points - points[0].astype(np.float64)
        offsets = (offsets - offsets.mean(0)) / (np.abs(offsets).max() or 1)
        farthest_first = (-np.square(offsets).sum(1)).argsort(kind="stable")
        return cloud[farthest_first[np.arange(count) * len(cloud) // count]]

    def picked(self, source: Path, files: list[str]) -> list[str]:
        """A glob to exclude may start with the folder's own path, and then leaves any other folder alone."""
        exclude = [glob.removeprefix(f"{source.as_posix()}/") for glob in self.exclude] + list(self.exclude)
        included = [file for file in files if is_picked(file, self.include)] if self.include else files
        kept = [file for file in included if not is_picked(file, exclude)]
        if not kept:
            raise BoswError(
                f"{source}: {option('data.include')} and {option('data.exclude')} leave none of its {len(files):,} "
                f"files. A glob is matched against the end of paths such as {files[0]}."
            )
        return kept


def in_float32(cloud: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The cloud less an offset, and that offset, which is zero unless the cloud lies far from the origin."""
    points = cloud[:, :dim]
    offset = np.zeros(cloud.shape[1])
    with np.errstate(over="ignore"):
        extent = np.ptp(np.ascontiguousarray(points.T), axis=1).max()
    if extent and not 1e-30 < extent < 1e30:
        raise BoswError(f"it measures {extent:.1g} across, which is past the range of float32. Rescale it.")
    if np.abs(points).max() > 100 * extent:
        offset[:dim] = points[0]
    return (cloud - offset).astype(np.float32, order="C"), offset


def write_prepared(target: Path, clouds: CloudSet, sampling: Sampling, up_axis: str | None) -> None:
    import h5py

    counts = []
    offsets = []
    checksum = 0
    dim = clouds.dim
    with atomic(target) as partial, partial.open("w+b") as stream, h5py.File(stream, "w") as out:
        widths = {"data": dim} | dict.fromkeys(sampling.features, 3)
        arrays = [
            out.create_dataset(name, (len(clouds), sampling.points, width), "f4") for name, width in widths.items()
        ]
        for row, (entry, cloud) in enumerate(zip(clouds.entries, clouds)):
            with naming(entry.name):
                stored, offset = in_float32(sampling.thin(cloud), dim)
            counts.append(len(stored))
            offsets.append(offset[:dim])
            stored = np.resize(stored, (sampling.points, stored.shape[1]))
            checksum = zlib.crc32(stored.data, checksum)
            for array, part in zip(arrays, np.split(stored, range(dim, stored.shape[1], 3), 1)):
                array[row] = part
        names, labels, splits = zip(*(entry[:3] for entry in clouds.entries))
        classes = {label: number for number, label in enumerate(sorted(set(labels)))}
        out["label"] = [[classes[label]] for label in labels]
        out["count"] = counts
        out["offset"] = np.array(offsets)
        of_files = clouds.signatures(Pose())[:, 1]
        out["signature"] = of_files[:, :-1]
        out["size"] = of_files[:, -1]
        for key, texts in {"name": names, "split": splits, "classes": classes}.items():
            encoded = [text.encode("utf-8", "backslashreplace") for text in texts]
            out.create_dataset(key, data=encoded, dtype=h5py.string_dtype())
        out.attrs.update(writer=PREPARED_MARK, format_version=PREPARED_VERSION)
        out.attrs.update(up_axis=up_axis or "", checksum=f"{checksum:08x}")


@functools.lru_cache(64)
def _glob_test(globs: tuple[str, ...]) -> Callable[[str], object]:
    tidy = (glob.replace("\\", "/").replace("**/", "*").removeprefix("./").rstrip("/") for glob in globs)
    return re.compile(
        "|".join(f"(?:.*/)?{fnmatch.translate(glob + end)}" for glob in tidy for end in ("", "/*")), re.I
    ).match


def is_picked(file: str, globs: Sequence[str]) -> bool:
    """A glob may match the end of a file's path, or a folder on it. ``*`` crosses folders, and case does not count."""
    return bool(globs and _glob_test(tuple(globs))(file))
