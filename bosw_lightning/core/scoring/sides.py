"""One side of a scoring, from a path or from arrays. Its shapes are read whole: meshes as meshes, with any normals."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bosw_lightning.core.clouds import NotFinite, clouds_in
from bosw_lightning.core.datasets.cloudset import CloudSet, Entry
from bosw_lightning.core.datasets.opening import open_dataset, shards_in, table_of
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.datasets.stacks import is_stack
from bosw_lightning.core.datasets.store import Store
from bosw_lightning.core.datasets.table import Row
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.options import NoFeature
from bosw_lightning.core.io.read import read_shape, with_features_apart
from bosw_lightning.core.io.shape import Shape

from .meshes import checked_mesh
from .options import MOST_CLOUD_POINTS, SURFACE_POINTS, ScoreOptions

_NAN_MEANS_ABSENT = (".pcd", ".ptx")  # scanners' formats. Elsewhere, NaN is a fault of what computed the cloud.
_KEPT_BYTES = 1 << 30


def _sampling(options: ScoreOptions, features: tuple[str, ...] = ("normals",)) -> Sampling:
    reading = options.reading()
    return Sampling(SURFACE_POINTS, MOST_CLOUD_POINTS, allows_nan=True, features=features, only_beside=True, **reading)


def _unread(source: str, layout: str, rows: Sequence[Row], originals: Sequence[Path | Shape]) -> CloudSet:
    store = Store([], 0, "", 0, originals=originals)
    entries = [Entry(row.path, row.label, row.split, store, number) for number, row in enumerate(rows)]
    return CloudSet(source, layout, entries)


def _is_mesh(given: Any) -> bool:
    """A pair (vertices, faces), whose faces are of an integer type and whose vertices are not."""
    if not isinstance(given, tuple) or len(given) != 2 or not all(hasattr(part, "dtype") for part in given):
        return False
    return "int" in str(given[1].dtype) and "float" in str(given[0].dtype)


def side_in_memory(name: str, given: Any) -> CloudSet:
    """A cloud, a mesh, a batch or a list."""
    if _is_mesh(given):
        return _unread(name, "file", [Row(name)], [checked_mesh(*given)])
    if isinstance(given, list) and given and all(map(_is_mesh, given)):
        shapes = [checked_mesh(*mesh) for mesh in given]
        is_one = False
    else:
        clouds, is_one = clouds_in(name, given)
        shapes = [Shape(cloud.astype(np.float64, copy=False)) for cloud in clouds]
    if not shapes:
        raise BoswError(f"{name} holds no clouds. Give at least one.")
    rows = [Row(f"{name}[{number}]") for number in range(len(shapes))]
    return _unread(name, "file" if is_one else "array", rows, shapes)


def open_side(path: Path, options: ScoreOptions) -> CloudSet:
    """Files of one shape are only listed here."""
    sampling = _sampling(options)
    table = table_of(path, sampling)
    if table and not shards_in(table, dataclasses.replace(sampling, key=sampling.key or table.layout.key)):
        clouds = _unread(str(path), table.layout.name, table.rows, [table.root / row.path for row in table.rows])
        return dataclasses.replace(clouds, key=table.layout.key, up_axis=table.layout.up_axis or None)
    if not table and not is_stack(path, sampling):
        return _unread(str(path), "file", [Row(path.name)], [path])
    try:
        return open_dataset(path, sampling)
    except NoFeature:
        return open_dataset(path, _sampling(options, ()))


class Side:
    """It keeps the first shapes that it reads, since a scoring goes through them twice."""

    def __init__(self, clouds: CloudSet, options: ScoreOptions) -> None:
        self.clouds = clouds
        self.reading = dataclasses.replace(_sampling(options), key=options.key or clouds.key)
        self._kept: dict[int, Shape] = {}
        self._kept_bytes = 0

    def _read(self, entry: Entry) -> Shape:
        store = entry.store
        original = None if store.originals is None else store.originals[entry.row]
        if isinstance(original, Path):
            shape = read_shape(original, self.reading)
            if original.suffix.lower() in _NAN_MEANS_ABSENT:
                shape = dataclasses.replace(shape, not_finite=0, absent=shape.dropped)
            return shape
        if original is None:
            values = store.read([entry.row])[0].astype(np.float64)
            has_normals = self.clouds.features[:1] == ("normals",)
            normals = {"normals": values[:, store.dim : store.dim + 3]} if has_normals else {}
            original = Shape(values[:, : store.dim], features=normals)
        elif self.reading.columns == "xyz":
            original = dataclasses.replace(original, points=original.points[:, :3])
        return dataclasses.replace(original, not_finite=int((~np.isfinite(original.points).all(1)).sum()))

    def path_of(self, index: int) -> str:
        entry = self.clouds.entries[index]
        original = entry.store.originals[entry.row] if entry.store.originals else None
        return str(original) if isinstance(original, Path) else entry.name

    def shape(self, index: int) -> Shape:
        if index in self._kept:
            return self._kept[index]
        shape = self._read(self.clouds.entries[index])
        with naming(self.path_of(index)):
            if shape.not_finite:
                raise NotFinite(f"{shape.not_finite:,} of its points are NaN or infinite. Repair or remove them.")
            if len(shape.points) > MOST_CLOUD_POINTS:
                raise BoswError(
                    f"it has {len(shape.points):,} points, and the limit is {MOST_CLOUD_POINTS:,}. Thin it."
                )
        shape = with_features_apart(shape, self.reading, self.path_of(index))
        if self._kept_bytes < _KEPT_BYTES:
            self._kept[index] = shape
            self._kept_bytes += shape.points.nbytes + shape.triangles.nbytes
        return shape
