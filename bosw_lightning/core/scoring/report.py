"""What a paired scoring comes to: means by class, the comparison of methods, and the words that explain them."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bosw_lightning import __version__
from bosw_lightning.core.estimates import difference
from bosw_lightning.core.io.shape import reading_in_words, summed_reading
from bosw_lightning.core.tables import Grid

from .grids import ScoreGrids
from .methods import PairedScoring, ScoredPair
from .options import is_higher_better
from .pairing import some_of

Scores = dict[str, float]


def means_of(rows: Sequence[Scores]) -> Scores:
    """Of the scores that every row has."""
    names = [name for name in rows[0] if all(name in row for row in rows)]
    return {name: math.fsum(row[name] for row in rows) / len(rows) for name in names}


def by_class(rows: Sequence[Scores], labels: Sequence[str]) -> dict[str, Scores]:
    """Each class's means, and its count of ``clouds``."""
    groups = defaultdict(list)
    for row, label in zip(rows, labels):
        groups[label].append(row)
    return {label: means_of(groups[label]) | {"clouds": len(groups[label])} for label in sorted(groups) if label}


def _summary(rows: list[ScoredPair]) -> dict[str, Any]:
    values = [row.scores.values for row in rows]
    means = means_of(values)
    classes = by_class(values, [row.label for row in rows])
    summary: dict[str, Any] = means | {"classes": classes}
    if classes:
        summary["class_means"] = {name: mean for name, mean in means_of([*classes.values()]).items() if name in means}
    floors = {name: [row.scores.floors[name] for row in rows if name in row.scores.floors] for name in means}
    summary["floor"] = {name: math.fsum(of_rows) / len(rows) for name, of_rows in floors.items() if of_rows}
    summary["left_out"] = {name: reason for row in rows for name, reason in row.scores.left_out.items()}
    transforms = {row.name: row.alignment.transform.tolist() for row in rows if row.alignment}
    if transforms:
        summary["overlap"] = math.fsum(row.alignment.overlap for row in rows if row.alignment) / len(rows)
        summary |= {"transforms": transforms} if len(rows) > 1 else {"transform": transforms[rows[0].name]}
    return summary


def _duel(name: str, rows: dict[str, list[ScoredPair]]) -> dict[str, Any]:
    """The two best methods by one score, shape by shape. The interval is of 95%."""
    sign = -1 if is_higher_better(name) else 1
    values = {method: np.array([row.scores.values[name] for row in pairs]) for method, pairs in rows.items()}
    best, second, *_ = sorted(values, key=lambda method: sign * values[method].mean())
    differences = values[best] - values[second]
    mean, margin = difference(dict(enumerate(values[best])), dict(enumerate(values[second])))
    return {
        "best": best,
        "second": second,
        "difference": mean,
        "interval": [mean - margin, mean + margin] if len(differences) > 1 else None,
        "won": int((sign * differences < 0).sum()),
        "lost": int((sign * differences > 0).sum()),
    }


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"


class Report:
    """``facts`` are further counts for every output, and ``remarks`` further sentences."""

    def __init__(
        self, scoring: PairedScoring, facts: dict[str, Any] | None = None, remarks: Sequence[str] = ()
    ) -> None:
        self.scoring = scoring
        self.options = scoring.options
        self.facts = {"missing": len(scoring.missing)} | (facts or {})
        self.remarks = list(remarks)
        self.thresholds = scoring.scale.thresholds
        self.up_axis = self.options.up_axis or scoring.targets.up_axis or "y"
        sides = scoring.methods | {"targets": scoring.targets}
        self.read = {name: summed_reading(side.facts()) for name, side in sides.items()}
        self.summaries = {method: _summary(rows) for method, rows in scoring.rows.items()}
        self.has_several = len(self.summaries) > 1
        scored = (name for rows in scoring.rows.values() for name in rows[0].scores.values)
        self.names = [name for name in dict.fromkeys(scored) if any(name in each for each in self.summaries.values())]

        self.labels = list(dict.fromkeys(label for summary in self.summaries.values() for label in summary["classes"]))

        self.comparison = {}
        for name in self.names:
            rivals = {method: rows for method, rows in scoring.rows.items() if name in self.summaries[method]}
            if len(rivals) > 1:
                self.comparison[name] = _duel(name, rivals)

    def as_dict(self) -> dict[str, Any]:
        shared = {
            "pairs": len(self.scoring.indices),
            **self.facts,
            "missing_names": list(self.scoring.missing),
            "fscore_threshold": self.thresholds[0] if self.thresholds else None,
            "dcd_alpha": self.scoring.scale.dcd_alpha if self.thresholds else None,
            "read": self.read,
            "paired_by": " and ".join(self._rules()),
            "up_axis": self.up_axis,
            "conventions": " ".join(self.notes()),
            "version": __version__,
            "flags": self.options.flags(),
        }
        if not self.has_several:
            return next(iter(self.summaries.values())) | shared
        counts = {"pairs": shared["pairs"], **self.facts}
        methods = {method: summary | counts for method, summary in self.summaries.items()}
        return {"methods": methods, "comparison": self.comparison} | shared

    def grids(self, is_for_paper: bool) -> list[Grid]:
        """A paper gets the scores' usual names, and a terminal those that flags take."""
        tables = ScoreGrids(self.scoring, self.names, self.labels, is_for_paper)
        return tables.of_means() + ([tables.of_duels(self.comparison)] if self.comparison else [])

    def _caveats(self) -> list[str]:
        """What was not scored, and what a score cannot go below."""
        notes = []
        if self.scoring.missing:
            names = some_of(list(self.scoring.missing))
            notes.append(f"{len(self.scoring.missing):,} targets are missing an output, and are not scored: {names}.")
        for method, summary in self.summaries.items():
            whose = f" of {method}" if self.has_several else ""
            names_by_reason = defaultdict(list)
            for name, reason in summary["left_out"].items():
                names_by_reason[reason].append(name)
            notes += [f"Left out {', '.join(scores)}{whose}: {reason}." for reason, scores in names_by_reason.items()]
            if floors := ", ".join(f"{name} {_number(floor)}" for name, floor in summary["floor"].items()):
                notes.append(
                    f"Some scores{whose} are of samples. Their floor, between two samples of one shape: {floors}."
                )
            if "overlap" in summary:
                notes.append(
                    f"The overlap{whose} is {summary['overlap']:.1%}: so much of an output lies on its target."
                )
            if "transform" in summary:
                matrix = "; ".join(" ".join(f"{value:.9g}" for value in row) for row in summary["transform"])
                notes.append(f"The transform{whose} is [{matrix}].")
        return notes

    def _rules(self) -> list[str]:
        return list(dict.fromkeys(pairing.rule for pairing in self.scoring.pairings.values()))

    def notes(self) -> list[str]:
        options = self.options
        if options.normalise:
            frame = "Each shape was centred and scaled into the unit ball."
        elif options.target_frame:
            frame = "Each pair was moved so that its target fills the unit ball."
        else:
            frame = "Lengths are in the targets' units."
        notes = [*self._caveats(), *self.remarks]
        notes += [reading_in_words(name, facts) for name, facts in self.read.items()]
        notes += [f"Shapes were paired by {' and '.join(self._rules())}.", frame, f"{self.up_axis.upper()} is up."]
        if self.thresholds:
            notes.append(f"The F-score's threshold is {', '.join(f'{threshold:g}' for threshold in self.thresholds)}.")
        if "dcd" in self.names:
            notes.append(f"DCD's alpha is {self.scoring.scale.dcd_alpha:g}.")
        if self.scoring.has_meshes:
            notes.append(f"Distances to a mesh are to its {'samples' if options.between_samples else 'triangles'}.")
        notes.append("cd_l1 is the mean of accuracy and completeness, and cd_l2 the sum of both mean squares.")
        if "emd" in self.names:
            notes.append(f"emd and w2 are W1 and W2 between the points, at most {options.tolerance:.2%} high.")
        return [*notes, f"Made by bosw-lightning {__version__} with {options.flags() or 'no flags'}."]

    def text(self) -> str:
        grids = self.grids(is_for_paper=False)
        words = " ".join([grids[0].caption.replace("Bold", "A star").replace("is bold", "has one"), *self.notes()])
        notes = textwrap.fill(words.strip(), 120, break_long_words=False, break_on_hyphens=False)
        return "\n\n".join([*(grid.text() for grid in grids), notes])
