"""A dataset as a list of entries. The points stay on disk until they are asked for."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .catalogue import Catalogue
from .signatures import SIGNATURE_WIDTH, Pose, distinct, is_among, signature_of
from .store import Arrays, Store


class StoredCloud(NamedTuple):
    store: Store
    row: int


def read_stored(locations: Sequence["StoredCloud | Entry"]) -> Arrays:
    """With one read of each store."""
    numbers_in = defaultdict(list)
    for number, location in enumerate(locations):
        numbers_in[location.store].append(number)
    by_number: dict[int, np.ndarray] = {}
    for store, numbers in numbers_in.items():
        clouds = store.read([locations[number].row for number in numbers])
        if len(numbers_in) == 1:
            return clouds
        by_number.update(zip(numbers, clouds))
    return [by_number[number] for number in range(len(locations))]


class Entry(NamedTuple):
    name: str
    label: str  # empty without classes
    split: str  # train, val, test, or empty
    store: Store
    row: int
    views: tuple[StoredCloud, ...] = ()  # partial scans of the shape, in its coordinates
    alias: str = ""  # what a file of many clouds calls this one
    file: Path | None = None  # that holds this shape alone, and whole
    rank: int = 0  # its place in the split lists


@dataclass
class CloudSet(Catalogue[Entry]):
    """``files`` counts those that were used, and ``passed_over`` names all others, by the reason. Of these, ``skipped``
    counts the ones that should have been shapes: broken, or in a format that is not supported.
    """

    skipped: int = 0
    files: int = 1
    passed_over: dict[str, list[str]] = field(default_factory=dict)
    key: str | None = None  # the array that its layout keeps the points in
    features: tuple[str, ...] = ()  # that follow each point's coordinates

    def __getitem__(self, index: int) -> np.ndarray:
        return read_stored([self.entries[index]])[0].astype(np.float64)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    @property
    def dim(self) -> int:
        return self.entries[0].store.dim

    @property
    def states_its_axis(self) -> bool:
        """Whether its up axis is written down, and not only the habit of its layout."""
        return self.up_axis is not None and self.layout in ("manifest", "prepared", "demo")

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

    def signatures(self, pose: Pose) -> np.ndarray:
        """(clouds, 2, width): each cloud's as it is read and posed, and as its whole file has it."""
        signatures = np.empty((len(self), 2, SIGNATURE_WIDTH), np.float32)
        for rows in self.chunks() if self.entries else ():
            for row, cloud in zip(rows, read_stored([self.entries[row] for row in rows])):
                entry = self.entries[row]
                points = cloud[:, : self.dim]
                posed = pose.of(points)
                signatures[row] = signature_of(posed)
                if entry.store.signatures is not None:
                    signatures[row, 1] = entry.store.signatures[entry.row]
                elif posed is not points:
                    signatures[row, 1] = signature_of(points)
        return signatures

    def distinct_signatures(self, pose: Pose) -> np.ndarray:
        return distinct(self.signatures(pose).reshape(-1, SIGNATURE_WIDTH))

    def is_among(self, known: np.ndarray, pose: Pose) -> np.ndarray:
        """Which clouds have one of the ``known`` signatures."""
        is_known = is_among(self.signatures(pose).reshape(-1, SIGNATURE_WIDTH), known, pose.has_size)
        return is_known[0::2] | is_known[1::2]

    def fingerprint(self, with_labels: object = False) -> str:
        digest = hashlib.sha256()
        for entry in self.entries:
            text = f"{entry.store.checksum}:{entry.row}{entry.label if with_labels else ''};"
            digest.update(text.encode(errors="backslashreplace"))
        return f"{len(self)} clouds, {digest.hexdigest()[:16]}"
