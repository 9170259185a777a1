"""One side of a scoring, from a path or from arrays. Its shapes are read whole: meshes as meshes, with any normals."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from bosw_lightning.core.clouds import NotFinite, clouds_in
from bosw_lightning.core.datasets.catalogue import Catalogue
from bosw_lightning.core.datasets.cloudset import CloudSet, StoredCloud
from bosw_lightning.core.datasets.opening import open_dataset, shards_in, table_of
from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.datasets.stacks import is_stack
from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io.content import naming
from bosw_lightning.core.io.meaning import as_meant
from bosw_lightning.core.io.options import NoFeature, ReadOptions
from bosw_lightning.core.io.read import read_shape
from bosw_lightning.core.io.shape import Shape, what_was_read
from bosw_lightning.core.meshes import checked_mesh

from .options import MOST_CLOUD_POINTS

_NAN_MEANS_ABSENT = (".pcd", ".ptx")  # scanners' formats. Elsewhere, NaN is a fault of what computed the cloud.
_XYZ_FIRST = ("shapenetpart", "s3dis")  # layouts whose further columns are known to be no coordinates
_KEPT_BYTES = 1 << 30


class Member(NamedTuple):
    """``alias`` is what a file of many clouds calls this one, and ``rank`` its place in the split lists."""

    name: str
    source: Path | Shape | StoredCloud
    label: str = ""
    split: str = ""
    alias: str = ""
    rank: int = 0


@dataclass
class Side(Catalogue[Member]):
    """It keeps the first shapes that it reads, since a scoring goes through them twice."""

    reading: ReadOptions = ReadOptions()
    _kept: dict[int, Shape] = field(default_factory=dict, init=False)
    _kept_bytes: int = field(default=0, init=False)
    _facts: dict[int, dict[str, Any]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, clouds: CloudSet, reading: ReadOptions) -> Self:
        members = []
        for entry in clouds.entries:
            source = entry.file or StoredCloud(entry.store, entry.row)
            members.append(Member(entry.name, source, entry.label, entry.split, entry.alias, entry.rank))
        reading = dataclasses.replace(reading, key=reading.key or clouds.key)
        return cls(clouds.source, clouds.layout, members, clouds.up_axis, reading)

    def with_clouds(self, clouds: Sequence[np.ndarray]) -> Self:
        """The same names, for clouds that mean just what they hold."""
        shapes = (Shape(cloud.astype(np.float64)) for cloud in clouds)
        members = [member._replace(source=shape) for member, shape in zip(self.entries, shapes)]
        return dataclasses.replace(self, entries=members, reading=ReadOptions(columns="all", zeros="points"))

    def path_of(self, index: int) -> str:
        member = self.entries[index]
        return str(member.source) if isinstance(member.source, Path) else member.name

    def _read(self, source: Path | Shape | StoredCloud) -> Shape:
        if isinstance(source, Path):
            shape = read_shape(source, self.reading)
            if source.suffix.lower() in _NAN_MEANS_ABSENT:
                return dataclasses.replace(shape, not_finite=0, absent=shape.dropped)
            return shape
        if isinstance(source, Shape):
            return source if source.is_mesh else as_meant(source, self.reading)
        store = source.store
        values = store.read([source.row])[0].astype(np.float64)
        has_normals = self.reading.features[:1] == ("normals",) and values.shape[1] > store.dim
        features = {"normals": values[:, store.dim : store.dim + 3]} if has_normals else {}
        return as_meant(Shape(values[:, : store.dim], features=features, key=store.key), self.reading)

    def shape(self, index: int) -> Shape:
        if index in self._kept:
            return self._kept[index]
        with naming(self.path_of(index)):
            shape = self._read(self.entries[index].source)
            if shape.not_finite:
                raise NotFinite(f"{shape.not_finite:,} of its points are NaN or infinite. Repair or remove them.")
            if len(shape.points) > MOST_CLOUD_POINTS:
                raise BoswError(
                    f"it has {len(shape.points):,} points, and the limit is {MOST_CLOUD_POINTS:,}. Thin it."
                )
        self._facts[index] = what_was_read(shape)
        if self._kept_bytes < _KEPT_BYTES:
            self._kept[index] = shape
            self._kept_bytes += shape.points.nbytes + shape.triangles.nbytes
        return shape

    def facts(self) -> list[dict[str, Any]]:
        """What was read of each shape so far."""
        return list(self._facts.values())


def _is_mesh(shape: Any) -> bool:
    """A pair (vertices, faces), whose faces are of an integer type and whose vertices are not."""
    if not isinstance(shape, tuple) or len(shape) != 2 or not all(hasattr(part, "dtype") for part in shape):
        return False
    return "int" in str(shape[1].dtype) and "float" in str(shape[0].dtype)


def side_in_memory(name: str, values: Any, reading: ReadOptions) -> Side:
    """A cloud, a mesh, a batch or a list."""
    is_one = _is_mesh(values)
    if is_one or (isinstance(values, list) and values and all(map(_is_mesh, values))):
        shapes = [checked_mesh(*mesh) for mesh in ([values] if is_one else values)]
    else:
        clouds, is_one = clouds_in(name, values)
        shapes = [Shape(cloud.astype(np.float64, copy=False)) for cloud in clouds]
    if not shapes:
        raise BoswError(f"{name} holds no clouds. Give at least one.")
    members = [Member(f"{name}[{number}]", shape) for number, shape in enumerate(shapes)]
    return Side(name, "file" if is_one else "array", members, reading=reading)


def open_side(path: Path, sampling: Sampling) -> Side:
    """Files of one shape are only listed here."""
    table = table_of(path, sampling)
    if table:
        sampling = dataclasses.replace(sampling, key=sampling.key or table.layout.key)
        if table.layout.name in _XYZ_FIRST and sampling.columns == "auto":
            sampling = dataclasses.replace(sampling, columns="xyz")
        if not shards_in(table, sampling):
            members = [
                Member(row.path, table.root / row.path, row.label, row.split, rank=row.rank) for row in table.rows
            ]
            return Side(str(path), table.layout.name, members, table.layout.up_axis or None, sampling)
    elif not is_stack(path, sampling):
        return Side(str(path), "file", [Member(path.name, path)], reading=sampling)
    try:
        clouds = open_dataset(path, sampling)
    except NoFeature:
        clouds = open_dataset(path, dataclasses.replace(sampling, features=()))
    if broken := clouds.passed_over.get("broken"):
        raise BoswError(f"{path}: {broken[0]} cannot be read. Repair it, or take it off the list.")
    return Side.of(clouds, sampling)
