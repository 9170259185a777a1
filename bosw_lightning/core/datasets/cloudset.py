"""A dataset as a list of entries. The points stay on disk until they are asked for."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bosw_lightning.core.errors import BoswError, option, unknown

from .synsets import class_name


class Store(Protocol):
    """Holds clouds, whose columns are ``dim`` coordinates and then any features.

    ``checksum`` depends on their values, and not on where they are kept.
    """

    checksum: str
    dim: int
    mean_points: float

    def read(self, rows: Sequence[int]) -> "Arrays": ...


Arrays = np.ndarray | list[np.ndarray]  # clouds: one array, or a list where their sizes may differ


class StoredCloud(NamedTuple):
    store: Store
    row: int


def read_places(places: Sequence["StoredCloud | Entry"]) -> Arrays:
    """With one read of each store."""
    groups: dict[int, list[int]] = {}
    for at, place in enumerate(places):
        groups.setdefault(id(place.store), []).append(at)
    parts = [places[group[0]].store.read([places[at].row for at in group]) for group in groups.values()]
    if len(parts) == 1:
        return parts[0]
    found = {at: cloud for group, part in zip(groups.values(), parts) for at, cloud in zip(group, part)}
    return [found[at] for at in range(len(places))]


class Entry(NamedTuple):
    name: str
    label: str  # empty without classes
    split: str  # train, val, test, or empty
    store: Store
    row: int
    views: tuple[StoredCloud, ...] = ()  # partial scans of the shape, in its coordinates


@dataclass(eq=False)
class InMemory:
    clouds: Sequence[np.ndarray] = field(repr=False)
    checksum: str = ""
    dim: int = 3

    def __post_init__(self) -> None:
        self.mean_points = sum(map(len, self.clouds)) / len(self.clouds)

    def read(self, rows: Sequence[int]) -> Arrays:
        return [self.clouds[row] for row in rows]


@dataclass
class CloudSet:
    """``up_axis`` is None where the layout does not tell.

    ``files`` counts those that were used, and ``passed_over`` names all others, by the reason. Of these, ``skipped``
    counts the ones that should have been shapes: broken, or in a format that is not supported.
    """

    source: str
    layout: str
    entries: list[Entry]
    up_axis: str | None = None
    skipped: int = 0
    files: int = 1
    passed_over: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> np.ndarray:
        return read_places([self.entries[index]])[0].astype(np.float64)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    @property
    def dim(self) -> int:
        return self.entries[0].store.dim

    def splits(self) -> dict[str, int]:
        """A set without splits is all ``train``."""
        return dict(Counter(entry.split or "train" for entry in self.entries))

    def classes(self) -> dict[str, int]:
        """By name; numbered classes come in the order of their numbers."""
        counts = Counter(entry.label for entry in self.entries if entry.label)
        return {name: counts[name] for name in sorted(counts, key=lambda name: name.zfill(20 * name.isdigit()))}

    def where(self, keep: Callable[[Entry], bool]) -> "CloudSet":
        return dataclasses.replace(self, entries=[entry for entry in self.entries if keep(entry)])

    def of_split(self, split: str) -> "CloudSet":
        return self.where(lambda entry: (entry.split or "train") == split)

    def held_out(self) -> "CloudSet":
        """The test split, else the validation split, else nothing."""
        return self.of_split("test") or self.of_split("val")

    def of_classes(self, categories: Sequence[str], by: str, *, strict: bool = True) -> "CloudSet":
        """Only these classes, given by name or by synset id. With ``strict``, each of them must be there."""
        known, wanted = {_plain(label): label for label in self.classes()}, {_plain(name): name for name in categories}
        if strict and not known:
            raise BoswError(f"{self.source} has no classes to pick from. Leave out {option(by)}.")
        for name in wanted:
            if strict and name not in known:
                raise unknown(f"class for {option(by)}", wanted[name], known.values())
        return self.where(lambda entry: _plain(entry.label) in wanted)

    def descriptions(self) -> dict[str, list[str]]:
        names, labels, splits = zip(*(entry[:3] for entry in self.entries))
        return {"names": list(names), "labels": list(labels), "splits": [split or "train" for split in splits]}

    def account(self) -> list[str]:
        """A line for each reason that files were passed over."""
        return [
            f"{len(names):,} passed over as {why}: {names[0]}{', ...' * (len(names) > 1)}"
            for why, names in self.passed_over.items()
        ]

    def chunks(self) -> list[np.ndarray]:
        """The indices, in runs that are small enough to read at once."""
        step = max(1, int((1 << 17) / self.entries[0].store.mean_points))
        return np.split(np.arange(len(self)), range(step, len(self), step))

    def signatures(self) -> list[tuple[int, int]]:
        """Numbers that two clouds share if they have the same points, in any order."""
        found = []
        for rows in self.chunks():
            for cloud in read_places([self.entries[row] for row in rows]):
                bits = np.ascontiguousarray(cloud, np.float64).view(np.uint64)
                found.append((int(bits.sum(dtype=np.uint64)), int(bits[:, 0].sum(dtype=np.uint64))))
        return found

    def fingerprint(self, with_labels: object = False) -> str:
        digest = hashlib.sha256()
        for entry in self.entries:
            digest.update(
                f"{entry.store.checksum}:{entry.row}{entry.label if with_labels else ''};".encode(
                    errors="backslashreplace"
                )
            )
        return f"{len(self)} clouds, {digest.hexdigest()[:16]}"


def _plain(name: str) -> str:
    return class_name(name.strip()).casefold().replace(" ", "_").replace("-", "_")
