"""A dataset as a list of entries. The points stay on disk until they are asked for."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .._support.errors import BoswError, unknown
from .synsets import class_name


class Store(Protocol):
    """Holds clouds. ``checksum`` depends on their values, and not on where they are kept."""

    checksum: str
    dim: int

    def cloud(self, row: int) -> np.ndarray: ...


class Entry(NamedTuple):
    name: str
    label: str  # empty without classes
    split: str  # train, val, test, or empty
    store: Store
    row: int


@dataclass
class InMemory:
    clouds: Sequence[np.ndarray] = field(repr=False)
    checksum: str = ""
    dim: int = 3

    def cloud(self, row: int) -> np.ndarray:
        return self.clouds[row]


@dataclass
class CloudSet:
    """``up_axis`` is None where the layout does not tell. ``skipped`` counts broken files."""

    source: str
    layout: str
    entries: list[Entry]
    up_axis: str | None = None
    skipped: int = 0

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> np.ndarray:
        entry = self.entries[index]
        return entry.store.cloud(entry.row).astype(np.float64)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    @property
    def dim(self) -> int:
        return self.entries[0].store.dim

    def splits(self) -> dict[str, int]:
        """A set without splits is all ``train``."""
        return dict(Counter(entry.split or "train" for entry in self.entries))

    def classes(self) -> dict[str, int]:
        return dict(sorted(Counter(entry.label for entry in self.entries if entry.label).items()))

    def where(self, keep: Callable[[Entry], bool]) -> "CloudSet":
        return dataclasses.replace(self, entries=[entry for entry in self.entries if keep(entry)])

    def held_out(self) -> "CloudSet":
        """The test split, else the validation split, else nothing."""
        return self.where(lambda entry: entry.split == "test") or self.where(lambda entry: entry.split == "val")

    def of_classes(self, categories: Sequence[str], flag: str, *, strict: bool = True) -> "CloudSet":
        """Only these classes, given by name or by synset id. With ``strict``, each of them must be there."""
        known, wanted = {_plain(label): label for label in self.classes()}, {_plain(name): name for name in categories}
        if strict and not known:
            raise BoswError(f"{self.source} has no classes to pick from. Leave out {flag}.")
        for name in wanted:
            if strict and name not in known:
                raise unknown(f"class for {flag}", wanted[name], known.values())
        return self.where(lambda entry: _plain(entry.label) in wanted)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for entry in self.entries:
            digest.update(f"{entry.store.checksum}:{entry.row};".encode())
        return f"{len(self)} clouds, {digest.hexdigest()[:16]}"


def _plain(name: str) -> str:
    return class_name(name.strip()).casefold().replace(" ", "_").replace("-", "_")
