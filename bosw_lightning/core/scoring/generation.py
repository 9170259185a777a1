"""The scores of a generator's samples against a set of reference shapes."""

import math
import textwrap
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bosw_lightning import __version__
from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.io.options import OpenQuestion
from bosw_lightning.core.io.shape import reading_in_words, summed_reading
from bosw_lightning.core.progress import on_threads_with_progress
from bosw_lightning.core.randomness import thinned
from bosw_lightning.core.tables import Grid
from bosw_lightning.core.transport.auction import power_of_two_above
from bosw_lightning.core.transport.limits import QUICK_EXACT

from .mismatch import frame_mismatch
from .nearest_clouds import ChamferSearch, Search, TransportSearch, sliced_bounds
from .options import GENERATION_POINTS, ScoreOptions
from .pairing import some_of
from .placing import into_unit_ball
from .sides import Side

DISTANCES = ("cd", "emd")
MOST_CLOUDS = 10_000  # in both sets together; the bounds of all pairs then take 4 GB


class Measured(NamedTuple):
    value: float
    standard_error: float


def _share(share: float, count: int) -> Measured:
    return Measured(share, math.sqrt(share * (1 - share) / count))


def _scores(search: Search, samples: int, unit: float, description: str) -> dict[str, Measured]:
    """The search's first clouds are the samples, and the rest the reference."""
    everything = np.arange(len(search.lower))
    is_sample = everything < samples

    def ask(cloud: int) -> tuple[float, int, bool]:
        is_same_set = is_sample == is_sample[cloud]
        distance, nearest = search.nearest(cloud, everything[~is_same_set])
        stays = search.has_nearer(cloud, everything[is_same_set & (everything != cloud)], distance)
        return distance, nearest, stays

    answers = on_threads_with_progress(ask, everything.tolist(), description, unit="cloud")
    distances, nearest, stays = map(np.array, zip(*answers))
    matched = unit * distances[samples:]
    deviation = matched.std(ddof=min(1, len(matched) - 1))
    return {
        "mmd": Measured(float(matched.mean()), float(deviation) / math.sqrt(len(matched))),
        "cov": _share(len(set(nearest[:samples])) / len(matched), len(matched)),
        "nna": _share(float(stays.mean()), len(stays)),
    }


def matched_size(clouds: Sequence[np.ndarray]) -> int:
    """The earth mover's distance takes so many points of each cloud."""
    return min(QUICK_EXACT, *map(len, clouds))


def _require_comparable(samples: list[np.ndarray], reference: list[np.ndarray]) -> None:
    clouds = samples + reference
    if not samples or not reference:
        raise BoswError(
            f"there are {len(samples):,} samples and {len(reference):,} reference clouds. "
            "Add some of each, with real=False and real=True."
        )
    if len(clouds) > MOST_CLOUDS:
        raise BoswError(f"the two sets hold {len(clouds):,} clouds, and the limit is {MOST_CLOUDS:,}. Take fewer.")
    dims = sorted({cloud.shape[1] for cloud in clouds})
    if len(dims) > 1:
        raise BoswError(f"some points have {dims[0]} coordinates, and some {dims[1]}. They must have the same.")
    if len(samples) != len(reference):
        log.warning(
            f"There are {len(samples):,} samples and {len(reference):,} reference clouds. Published scores take "
            "equally many: with other counts, the ideal nna is not 0.5, and cov and mmd shift too."
        )


def generation_scores(
    samples: list[np.ndarray], reference: list[np.ndarray], distances: Collection[str]
) -> dict[str, Measured]:
    _require_comparable(samples, reference)
    origin = np.median(samples[0], axis=0)
    unit = power_of_two_above(max(np.abs(cloud - origin).max() for cloud in samples + reference))
    clouds = [(cloud - origin) / unit for cloud in samples + reference]
    size = matched_size(clouds)
    if "emd" in distances and size < max(map(len, clouds)):
        log.warning(f"For the earth mover's distance, the larger clouds were thinned at random to {size:,} points.")
    alike = np.stack([thinned(cloud, size) for cloud in clouds])
    bounds = sliced_bounds(alike)
    by_name = {}
    if "cd" in distances:
        by_name["cd"] = _scores(ChamferSearch(clouds, bounds), len(samples), unit**2, "Chamfer")
    if "emd" in distances:
        by_name["emd"] = _scores(TransportSearch(alike, bounds), len(samples), unit, "Earth mover's")
    return {f"{name}_{by}": score for by, scores in by_name.items() for name, score in scores.items()}


class UnpairedReport:
    """Of ``bosw score --unpaired``. Each shape gives the protocol's number of points."""

    def __init__(self, samples: Side, reference: Side, options: ScoreOptions) -> None:
        if min(len(samples), len(reference)) < 2 or len(samples) + len(reference) > MOST_CLOUDS:
            raise BoswError(
                f"{option('unpaired')} compares two sets of at least 2 clouds each and at most {MOST_CLOUDS:,} "
                f"together, and these have {len(samples):,} and {len(reference):,}. "
                f"Name other sets, or pick with {option('split')} and {option('categories')}."
            )
        self.options = options
        self.missing: list[str] = []
        self.samples = self._clouds(samples, 0, options.skip_missing)
        self.reference = self._clouds(reference, len(samples), False)
        self.facts = {"missing": len(self.missing)}
        self.read = {"samples": summed_reading(samples.facts()), "reference": summed_reading(reference.facts())}
        distances = ("cd",) if options.no_emd else DISTANCES
        _require_comparable(self.samples[:1], self.reference[:1])
        if mismatch := frame_mismatch(self.samples, self.reference, is_paired=False):
            log.warning(f"{samples.source} and {reference.source} seem to be in different frames: {mismatch}")
        self.scores = generation_scores(self.samples, self.reference, distances)

    def _clouds(self, side: Side, first_seed: int, may_skip: bool) -> list[np.ndarray]:
        clouds = []
        for index, entry in enumerate(side.entries):
            try:
                shape = side.shape(index)
            except BoswError as error:
                if not may_skip or isinstance(error, OpenQuestion):
                    raise
                self.missing.append(entry.name)
                continue
            if self.options.normalise:
                shape = shape.moved(into_unit_ball(shape))
            clouds.append(shape.sampled(self.options.n_points or GENERATION_POINTS, first_seed + index).points)
        return clouds

    def notes(self) -> list[str]:
        options = self.options
        notes = [f"{len(self.samples):,} samples against {len(self.reference):,} reference clouds."]
        if self.missing:
            notes.append(f"{len(self.missing):,} samples are missing, as empty or broken: {some_of(self.missing)}.")
        notes += [reading_in_words(f"the {name}", facts) for name, facts in self.read.items()]
        notes.append("Each was centred and scaled into the unit ball." if options.normalise else "None was rescaled.")
        notes.append(f"Each gave at most {options.n_points or GENERATION_POINTS:,} points. cd is cd_l2.")
        if not options.no_emd:
            notes.append(f"emd is the exact W1, on {matched_size(self.samples + self.reference):,} points.")
        return [*notes, f"Made by bosw-lightning {__version__} with {options.flags()}."]

    def as_dict(self) -> dict[str, Any]:
        return {name: score.value for name, score in self.scores.items()} | {
            "standard_errors": {name: score.standard_error for name, score in self.scores.items()},
            "samples": len(self.samples),
            "reference": len(self.reference),
            **self.facts,
            "read": self.read,
            "conventions": " ".join(self.notes()),
            "version": __version__,
            "flags": self.options.flags(),
        }

    def grids(self) -> list[Grid]:
        rows = [[name, f"{value:.5g}", f"{error:.2g}"] for name, (value, error) in self.scores.items()]
        return [Grid(["score", "value", "sampling error"], rows, "Scores")]

    def text(self) -> str:
        return f"{self.grids()[0].text()}\n\n{textwrap.fill(' '.join(self.notes()), 120, break_on_hyphens=False)}"
