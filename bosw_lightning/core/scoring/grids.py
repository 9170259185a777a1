"""The tables of a paired scoring. Methods are rows."""

from collections.abc import Sequence
from typing import Any

from bosw_lightning.core.estimates import Column, Sample, estimates_grid, mean_of, number_format
from bosw_lightning.core.tables import Grid

from .methods import PairedScoring
from .options import AT_THRESHOLDS, is_higher_better
from .pairing import some_of

_USUAL_NAMES = {"cd_l1": "CD-ℓ₁", "cd_l2": "CD-ℓ₂", "fscore": "F-score", "dcd": "DCD", "emd": "EMD", "w2": "W₂"}
_USUAL_NAMES |= {"sw2": "SW₂", "normal_consistency": "Normal consistency"}


class ScoreGrids:
    def __init__(self, scoring: PairedScoring, names: Sequence[str], labels: Sequence[str], is_for_paper: bool) -> None:
        self.scoring = scoring
        self.labels = labels
        self.is_for_paper = is_for_paper
        repeated = {name.partition("@")[0] for name in names if "@" in name}
        scales = scoring.options.scales() or {name: 1.0 for name in names if name not in repeated}
        self.columns = {name: self._column(name, scale) for name, scale in scales.items() if name in names}

    def _column(self, name: str, scale: float) -> Column:
        better = "higher" if is_higher_better(name) else "lower"
        if not self.is_for_paper or "/" in name:
            return Column(name, better, scale)
        plain, _, threshold = name.partition("@")
        at = f"@{threshold or format(self.scoring.scale.thresholds[0], 'g')}" if plain in AT_THRESHOLDS else ""
        return Column(_USUAL_NAMES.get(plain, plain.capitalize()) + at, better, scale)

    def _sample(self, method: str, name: str, label: str | None = None) -> Sample:
        """Empty unless every shape has the score."""
        rows = self.scoring.rows[method]
        if not all(name in row.scores.values for row in rows):
            return {}
        return {row.number: row.scores.values[name] for row in rows if label in (None, row.label)}

    def _class_means(self, method: str, name: str) -> Sample:
        samples = {label: self._sample(method, name, label) for label in self.labels}
        return {label: mean_of(sample) for label, sample in samples.items() if sample}

    def _caption(self) -> str:
        count = len(self.scoring.indices)
        if count == 1 and not self.scoring.missing:
            return ""
        classes = f" of {len(self.labels):,} classes" if len(self.labels) > 1 else ""
        sentences = [f"Means over {count:,} shapes{classes}, ± their standard error."]
        for method, names in self.scoring.lacking.items():
            if names:
                listed = some_of(sorted(names))
                sentences.append(f"{method} lacks {len(names):,} of its outputs, which no mean includes: {listed}.")
        return " ".join(sentences)

    def _by_class_columns(self, name: str, column: Column) -> Grid:
        columns = [column._replace(name=label) for label in self.labels]
        columns += [column._replace(name=over, group="mean over") for over in ("classes", "shapes")]
        lines: dict[tuple[str, ...], list[Sample]] = {}
        for method in self.scoring.rows:
            samples = [self._sample(method, name, label) for label in self.labels]
            lines[(method,)] = [*samples, self._class_means(method, name), self._sample(method, name)]
        grid = estimates_grid(["method"], columns, lines, column.heading, self._caption(), is_of_mean=True)
        grid.header[1:] = [each.name for each in columns]
        grid.header[0] = "method" if self.is_for_paper else column.heading
        return grid

    def of_means(self) -> list[Grid]:
        """With one score, the classes are the columns. With more, they get a table of their own."""
        methods = self.scoring.rows
        if len(self.columns) == 1 and len(self.labels) > 1:
            return [self._by_class_columns(*next(iter(self.columns.items())))]
        columns = list(self.columns.values())
        overall: dict[tuple[str, ...], list[Sample]] = {
            (method,): [self._sample(method, name) for name in self.columns] for method in methods
        }
        grids = [estimates_grid(["method"], columns, overall, "Scores", self._caption(), is_of_mean=True)]
        if self.labels:
            lines: dict[tuple[str, ...], list[Sample]] = {}
            for label in self.labels:
                for method in methods:
                    count = sum(row.label == label for row in methods[method])
                    lines[label, str(count), method] = [self._sample(method, name, label) for name in self.columns]
            for method in methods if len(self.labels) > 1 else ():
                means = [self._class_means(method, name) for name in self.columns]
                lines["mean of classes", "", method] = means
            grid = estimates_grid(["class", "shapes", "method"], columns, lines, "Scores by class", is_of_mean=True)
            grid.caption = ""  # the first one says it
            if len(methods) == 1:
                rows = [[*cells[:2], *cells[3:]] for cells in [grid.header, *grid.rows]]
                grid = Grid(rows[0], rows[1:], grid.title)
            grids.append(grid)
        return grids

    def of_duels(self, duels: dict[str, dict[str, Any]]) -> Grid:
        rows = []
        for name, column in self.columns.items():
            if duel := duels.get(name):
                mean, *interval = (column.scale * value for value in [duel["difference"], *(duel["interval"] or ())])
                form = number_format([mean], [end - mean for end in interval[1:]])
                numbers = format(mean, form), " to ".join(format(end, form) for end in interval)
                rows.append(
                    [
                        column.heading,
                        duel["best"],
                        duel["second"],
                        *numbers,
                        f"{duel['won']} of {len(self.scoring.indices)}",
                    ]
                )
        header = ["score", "best", "second", "difference", "95% interval", "shapes won"]
        return Grid(header, rows, "The best method less the second best, shape by shape", labels=3)
