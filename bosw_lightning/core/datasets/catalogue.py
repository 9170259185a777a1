"""Named shapes with their classes and splits, and the ways to pick among them."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from bosw_lightning.core.errors import BoswError, option, unknown

from .synsets import class_name


class Described(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def split(self) -> str: ...
    @property
    def rank(self) -> int: ...


Listed = TypeVar("Listed", bound=Described)


@dataclass
class Catalogue(Generic[Listed]):
    """``up_axis`` is None where the layout does not tell."""

    source: str
    layout: str
    entries: list[Listed]
    up_axis: str | None = None

    def __len__(self) -> int:
        return len(self.entries)

    def order(self) -> list[int]:
        """The indices as a manifest or the split lists have them; else by file, with numbers sorted by value."""
        if self.layout in ("manifest", "prepared"):
            return list(range(len(self)))
        keys = [(entry.rank, _with_numbers_padded(file_in(entry.name))) for entry in self.entries]
        return sorted(range(len(self)), key=keys.__getitem__)

    def splits(self) -> dict[str, int]:
        """A set without splits is all ``train``."""
        return dict(Counter(entry.split or "train" for entry in self.entries))

    def classes(self) -> dict[str, int]:
        """By name; numbered classes come in the order of their numbers."""
        counts = Counter(entry.label for entry in self.entries if entry.label)
        return {name: counts[name] for name in sorted(counts, key=lambda name: name.zfill(20 * name.isdigit()))}

    def where(self, keep: Callable[[Listed], bool]) -> Self:
        return dataclasses.replace(self, entries=[entry for entry in self.entries if keep(entry)])

    def of_split(self, split: str) -> Self:
        return self.where(lambda entry: (entry.split or "train") == split)

    def held_out(self) -> Self:
        """The test split, else the validation split, else nothing."""
        return self.of_split("test") or self.of_split("val")

    def of_classes(self, categories: Sequence[str], by: str, *, strict: bool = True) -> Self:
        """Only these classes, given by name or by synset id. With ``strict``, each of them must be there."""
        known = {_plain(label): label for label in self.classes()}
        wanted = {_plain(name): name for name in categories}
        if strict and not known:
            raise BoswError(f"{self.source} has no classes to pick from. Leave out {option(by)}.")
        for name in wanted:
            if strict and name not in known:
                raise unknown(f"class for {option(by)}", wanted[name], known.values())
        return self.where(lambda entry: _plain(entry.label) in wanted)

    def chosen(self, split: str | None, categories: Sequence[str] | str | None, usual: Self | None = None) -> Self:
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

    def only(self, is_kept: np.ndarray) -> Self:
        return dataclasses.replace(self, entries=list(itertools.compress(self.entries, is_kept)))


def file_in(name: str) -> str:
    """A shape's name without its place in a file of many, as in ``all.h5[7]``."""
    return re.sub(r"(:novel)?\[[^][]*\]$", "", name)


def _with_numbers_padded(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _plain(name: str) -> str:
    return class_name(name.strip()).casefold().replace(" ", "_").replace("-", "_")
