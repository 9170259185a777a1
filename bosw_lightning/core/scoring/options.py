"""The choices of a scoring: the flags of ``bosw score`` and ``bosw evaluate``, and the keywords of ``score``."""

import dataclasses
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning.core.errors import BoswError, option, require_count, require_number, unknown
from bosw_lightning.core.frames import UP_AXES

SCORES = (
    *("cd_l1", "cd_l2", "fscore", "dcd", "hausdorff", "emd", "w2", "sw2"),
    *("accuracy", "completeness", "precision", "recall", "normal_consistency"),
)
BY_TRANSPORT = ("emd", "w2")
AT_THRESHOLDS = ("fscore", "precision", "recall")
PAIRINGS = ("name", "order")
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
_THRESHOLD = 0.01
_DCD_ALPHA = 1000.0
_UNIT_SIZES = 0.32, 3.2
_ONLY_FOR_PAIRS = "scores fscore_threshold align pair_by target_frame voxel max_distance between_samples".split()


def is_higher_better(name: str) -> bool:
    return name.removeprefix("val/").partition("@")[0] in (*AT_THRESHOLDS, "normal_consistency")


class Scale(NamedTuple):
    """What the shares and DCD count as near. Without thresholds, those scores are left out."""

    thresholds: tuple[float, ...]
    dcd_alpha: float = _DCD_ALPHA


def is_unit_size(sizes: Sequence[float]) -> bool:
    """Whether targets with these longest sides are about as large as the shapes for which papers chose their 0.01."""
    return bool(_UNIT_SIZES[0] <= np.median(sizes) <= _UNIT_SIZES[1])


def thresholds_in(thresholds: Any) -> tuple[float, ...]:
    """From a number, several, or text such as ``0.01,0.02``."""
    name = option("fscore_threshold")
    if isinstance(thresholds, str):
        try:
            thresholds = [float(word) for word in thresholds.replace(",", " ").split()]
        except ValueError:
            raise BoswError(f"{name} is '{thresholds}'. Write numbers with commas between them: 0.01,0.02.") from None
    values = [] if thresholds is None else list(thresholds) if isinstance(thresholds, Iterable) else [thresholds]
    for value in values:
        require_number(name, value, 0, strict=True)
    return tuple(dict.fromkeys(map(float, values)))


def with_thresholds(names: Sequence[str], thresholds: Sequence[float]) -> list[str]:
    """With several thresholds, each share also comes once for each."""
    shares = [name for name in names if name in AT_THRESHOLDS and len(thresholds) > 1]
    return [*names, *(f"{name}@{threshold:.12g}" for name in shares for threshold in thresholds)]


@dataclass(frozen=True)
class ScoreOptions:
    """docs/scoring.md explains each."""

    scores: Sequence[str] | str | None = None
    fscore_threshold: Any = None
    tolerance: float = 1e-3
    no_emd: bool = False
    n_points: int | None = None
    normalise: bool = False
    target_frame: bool = False
    align: str | None = None
    in_place: bool = False
    voxel: float | None = None
    max_distance: float | None = None
    between_samples: bool = False
    skip_missing: bool = False
    unpaired: bool = False
    pair_by: str | None = None
    split: str | None = None
    categories: Sequence[str] | str | None = None
    key: str | None = None
    read_as: str | None = None
    columns: str = "auto"
    zeros: str | None = None
    include: Sequence[str] | str = ()
    exclude: Sequence[str] | str = ()
    variant: str | None = None
    up_axis: str | None = None

    def __post_init__(self) -> None:
        thresholds_in(self.fscore_threshold)
        self.scales()
        require_number(option("tolerance"), self.tolerance, 0)
        if self.n_points is not None:
            require_count(option("n_points"), self.n_points, most=_MOST_SAMPLES)
        for name in ("voxel", "max_distance"):
            if getattr(self, name) is not None:
                require_number(option(name), getattr(self, name), 0, strict=True)
        for name, choices in (("align", ALIGNMENTS), ("pair_by", PAIRINGS), ("up_axis", UP_AXES)):
            if getattr(self, name) not in (None, *choices):
                raise unknown(option(name), str(getattr(self, name)), choices)
        if self.in_place and not self.align:
            raise BoswError(
                f"{option('in_place')} refines a pose for {option('align')}. Add that: rigid or similarity."
            )
        if self.no_emd and not self.scales().keys().isdisjoint(BY_TRANSPORT):
            raise BoswError(f"{option('scores')} asks for transport, which {option('no_emd')} skips. Leave one out.")
        for name in _ONLY_FOR_PAIRS:
            if self.unpaired and getattr(self, name):
                raise BoswError(f"{option(name)} is for pairs, and {option('unpaired')} has none. Leave one out.")

    def scales(self) -> dict[str, float]:
        """The scores that were named, in order, each with the factor by which it is printed."""
        text = self.scores if isinstance(self.scores, str) else ",".join(self.scores or ())
        thresholds = thresholds_in(self.fscore_threshold)
        at_thresholds = with_thresholds(AT_THRESHOLDS, thresholds)[len(AT_THRESHOLDS) :]
        scales = {}
        for word in filter(None, re.sub(r"\s", "", text.lower()).split(",")):
            factor, _, name = word.rpartition("*")
            if name not in (*SCORES, *at_thresholds):
                raise unknown(f"score for {option('scores')}", name, (*SCORES, *at_thresholds))
            try:
                scales[name] = float(factor or 1)
            except ValueError:
                raise BoswError(f"{option('scores')}: cannot read '{word}'. Write it as 1000*{name}.") from None
            require_number(f"the factor of {name} in {option('scores')}", scales[name], 0, strict=True)
        return scales

    @property
    def names(self) -> tuple[str, ...]:
        """The scores to work out."""
        if self.scales():
            return tuple(dict.fromkeys(name.partition("@")[0] for name in self.scales()))
        return tuple(name for name in SCORES if not (self.no_emd and name in BY_TRANSPORT))

    def scale(self, is_unit_size: bool) -> Scale:
        """For shapes of another size, the first threshold stands for the papers' 0.01, and so sets DCD's α."""
        thresholds = thresholds_in(self.fscore_threshold)
        if is_unit_size:
            return Scale(thresholds or (_THRESHOLD,))
        return Scale(thresholds, _DCD_ALPHA * (_THRESHOLD / thresholds[0]) ** 2) if thresholds else Scale(())

    def globs(self, name: str) -> list[str]:
        globs = getattr(self, name)
        return [globs] if isinstance(globs, str) else list(globs)

    def flags(self) -> str:
        """Those that are not at their defaults, as a command takes them."""
        words = []
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if value is True:
                words.append(f"--{setting.name}")
            elif setting.name in ("include", "exclude"):
                words += [word for glob in self.globs(setting.name) for word in (f"--{setting.name}", glob)]
            elif np.any(value != setting.default):
                words += [f"--{setting.name}", ",".join(map(str, np.atleast_1d(value)))]
        return shlex.join(words)
