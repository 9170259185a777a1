"""The choices of a scoring: the flags of ``bosw score`` and ``bosw evaluate``, and the keywords of ``score``."""

import dataclasses
import math
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bosw_lightning.core.errors import BoswError, option, require_count, require_number, unknown

SCORES = (
    *("cd_l1", "cd_l2", "fscore", "dcd", "hausdorff", "emd", "w2", "sw2"),
    *("accuracy", "completeness", "precision", "recall", "normal_consistency"),
)
BY_TRANSPORT = ("emd", "w2")
AT_THRESHOLDS = ("fscore", "precision", "recall")
ALIGNMENTS = ("rigid", "similarity")

# What a run logs under val/. It scores in the model's frame, where a cloud fills the unit ball.
RUN_CHEAP = ("sw2", "cd_l2", "fscore")
RUN_EXACT = ("w2", "emd", "emd_of_w2")
RUN_NAMES = {"cd_l2": "chamfer"}
RUN_THRESHOLD = 0.05
SURFACE_POINTS = 100_000  # on a mesh, from which its distances are measured
GENERATION_POINTS = 2048  # of each cloud, in the protocol of unpaired scores
MOST_CLOUD_POINTS = 100_000_000
_MOST_SAMPLES = 10_000_000
_THRESHOLD = 0.01  # of the targets' unit
_ONLY_FOR_PAIRS = ("align", "target_frame", "voxel", "max_distance", "between_samples", "fscore_threshold")


def is_higher_better(name: str) -> bool:
    return name.removeprefix("val/").partition("@")[0] in (*AT_THRESHOLDS, "normal_consistency")


def unit_for(size: float) -> float:
    """The power of ten that is nearest to a size: 1 for the shapes of papers, and 1000 for them in millimetres."""
    return 10.0 ** round(math.log10(size)) if 0 < size < math.inf else 1.0


def thresholds_in(given: Any) -> tuple[float, ...]:
    """From a number, several, or text such as ``0.01,0.02``."""
    name = option("fscore_threshold")
    if isinstance(given, str):
        try:
            given = [float(word) for word in given.replace(",", " ").split()]
        except ValueError:
            raise BoswError(f"{name} is '{given}'. Write numbers with commas between them: 0.01,0.02.") from None
    values = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    for value in values:
        require_number(name, value, 0, strict=True)
    return tuple(dict.fromkeys(map(float, values)))


@dataclass(frozen=True)
class ScoreOptions:
    """docs/scoring.md explains each."""

    fscore_threshold: Any = None
    tolerance: float = 1e-3
    no_emd: bool = False
    n_points: int | None = None
    normalise: bool = False
    target_frame: bool = False
    align: str | None = None
    voxel: float | None = None
    max_distance: float | None = None
    between_samples: bool = False
    skip_missing: bool = False
    unpaired: bool = False
    split: str | None = None
    categories: Sequence[str] | str | None = None
    key: str | None = None
    read_as: str | None = None
    columns: str = "auto"
    include: Sequence[str] | str = ()
    exclude: Sequence[str] | str = ()
    variant: str | None = None

    def __post_init__(self) -> None:
        thresholds_in(self.fscore_threshold)
        require_number(option("tolerance"), self.tolerance, 0)
        if self.n_points is not None:
            require_count(option("n_points"), self.n_points, most=_MOST_SAMPLES)
        for name in ("voxel", "max_distance"):
            if getattr(self, name) is not None:
                require_number(option(name), getattr(self, name), 0, strict=True)
        if self.align not in (None, *ALIGNMENTS):
            raise unknown(option("align"), str(self.align), ALIGNMENTS)
        for name in _ONLY_FOR_PAIRS:
            if self.unpaired and getattr(self, name):
                raise BoswError(f"{option(name)} is for pairs, and {option('unpaired')} has none. Leave one out.")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in SCORES if not (self.no_emd and name in BY_TRANSPORT))

    def thresholds(self, unit: float) -> tuple[float, ...]:
        return thresholds_in(self.fscore_threshold) or (float(f"{_THRESHOLD * unit:g}"),)

    def reading(self) -> dict[str, Any]:
        globs = {name: getattr(self, name) for name in ("include", "exclude")}
        lists = {name: [given] if isinstance(given, str) else given for name, given in globs.items()}
        return lists | {name: getattr(self, name) for name in ("key", "read_as", "columns", "variant")}

    def flags(self) -> str:
        """Those that are not at their defaults, as a command takes them."""
        words = []
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if value is True:
                words.append(f"--{setting.name}")
            elif setting.name in ("include", "exclude"):
                words += [word for glob in self.reading()[setting.name] for word in (f"--{setting.name}", glob)]
            elif np.any(value != setting.default):
                words += [f"--{setting.name}", ",".join(map(str, np.atleast_1d(value)))]
        return shlex.join(words)
