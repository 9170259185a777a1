"""A dataset as a list of entries. The points stay on disk until they are asked for."""

import dataclasses
import hashlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, option, unknown
from bosw_lightning.core.frames import upright

from .signatures import SIGNATURE_WIDTH, is_among, signature_of
from .store import Arrays, Store
from .synsets import class_name


class StoredCloud(NamedTuple):
    store: Store
    row: int


def read_places(places: Sequence["StoredCloud | Entry"]) -> Arrays:
    """With one read of each store."""
    numbers_in = defaultdict(list)
    for number, place in enumerate(places):
        numbers_in[place.store].append(number)
    found: dict[int, np.ndarray] = {}
    for store, numbers in numbers_in.items():
        clouds = store.read([places[number].row for number in numbers])
        if len(numbers_in) == 1:
            return clouds
        found.update(zip(numbers, clouds))
    return [found[number] for number in range(len(places))]


class Entry(NamedTuple):
    name: str
    label: str  # empty without classes
    split: str  # train, val, test, or empty
    store: Store
    row: int
    views: tuple[StoredCloud, ...] = ()  # partial scans of the shape, in its coordinates
    alias: str = ""  # what a file of many clouds calls this one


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
    key: str | None = None  # the array that its layout keeps the points in
    features: tuple[str, ...] = ()  # that follow each point's coordinates

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> np.ndarray:
        return read_places([self.entries[index]])[0].astype(np.float64)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    @property
    def dim(self) -> int:
        return self.entries[0].store.dim

    @property
    def states_its_axis(self) -> bool:
        """Whether its up axis is written down, and not only the habit of its layout."""
        return self.up_axis is not None and self.layout in ("manifest", "prepared", "demo")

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
        known = {_plain(label): label for label in self.classes()}
        wanted = {_plain(name): name for name in categories}
        if strict and not known:
            raise BoswError(f"{self.source} has no classes to pick from. Leave out {option(by)}.")
        for name in wanted:
            if strict and name not in known:
                raise unknown(f"class for {option(by)}", wanted[name], known.values())
        return self.where(lambda entry: _plain(entry.label) in wanted)

    def chosen(
        self, split: str | None, categories: Sequence[str] | str | None, usual: "CloudSet | None" = None
    ) -> "CloudSet":
        """By a command's flags. Without a ``split``, it is the ``usual`` part, if that is not empty."""
        if split is None:
            clouds = usual or self
        elif split == "all":
            clouds = self
        elif split in self.splits():
            clouds = self.of_split(split)
        else:
            raise BoswError(
                f"{self.source} has no '{split}' split. Use {option('split')} {' or '.join(self.splits())}."
            )
        names = categories if isinstance(categories, str) else ",".join(categories or ())
        return clouds.of_classes(names.split(","), "categories") if names else clouds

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

    def signatures(self, up_axis: str) -> np.ndarray:
        """(clouds, 2, width): each cloud's as it is read and stood upright, and as its whole file has it."""
        found = np.empty((len(self), 2, SIGNATURE_WIDTH), np.float32)
        for rows in self.chunks() if self.entries else ():
            for row, cloud in zip(rows, read_places([self.entries[row] for row in rows])):
                entry = self.entries[row]
                points = cloud[:, : self.dim]
                found[row] = signature_of(upright(points, up_axis))
                if entry.store.signatures is not None:
                    found[row, 1] = entry.store.signatures[entry.row]
                elif up_axis != "y":
                    found[row, 1] = signature_of(points)
        return found

    def distinct_signatures(self, up_axis: str) -> np.ndarray:
        return np.unique(self.signatures(up_axis).reshape(-1, SIGNATURE_WIDTH), axis=0)

    def is_among(self, known: np.ndarray, up_axis: str) -> np.ndarray:
        """Which clouds have one of the ``known`` signatures."""
        is_known = is_among(self.signatures(up_axis).reshape(-1, SIGNATURE_WIDTH), known)
        return is_known[0::2] | is_known[1::2]

    def only(self, is_kept: np.ndarray) -> "CloudSet":
        return dataclasses.replace(self, entries=list(itertools.compress(self.entries, is_kept)))

    def fingerprint(self, with_labels: object = False) -> str:
        digest = hashlib.sha256()
        for entry in self.entries:
            text = f"{entry.store.checksum}:{entry.row}{entry.label if with_labels else ''};"
            digest.update(text.encode(errors="backslashreplace"))
        return f"{len(self)} clouds, {digest.hexdigest()[:16]}"


def _plain(name: str) -> str:
    return class_name(name.strip()).casefold().replace(" ", "_").replace("-", "_")
