"""Gives each shape a class, and scores those that have one and were not trained on."""

from typing import Any

import numpy as np

from bosw_lightning.core.datasets.cloudset import CloudSet
from bosw_lightning.core.errors import log
from bosw_lightning.core.tables import Grid

from .datasets import is_trained_on, remark_on, with_progress
from .model import TrainedModel


class Classification:
    """``rows`` has every shape. ``counts[true, predicted]`` has only the scored ones."""

    def __init__(self, model: TrainedModel, clouds: CloudSet, up_axis: str) -> None:
        self.classes = model.classes
        self.up_axis = up_axis
        if strange := [name for name in clouds.classes() if name not in self.classes]:
            log.warning(f"The classifier does not know the class '{strange[0]}'. Such shapes count in no accuracy.")
        is_known = np.array([entry.label in self.classes for entry in clouds.entries])
        is_seen = is_trained_on(model, clouds, up_axis) if is_known.any() else np.zeros(len(clouds), bool)
        self.trained_on = None if is_seen is None else int((is_seen & is_known).sum())
        is_scored = is_known if is_seen is None else is_known & ~is_seen

        self.rows = []
        self.counts = np.zeros((len(self.classes), len(self.classes)), int)
        probabilities = model.probabilities(with_progress(clouds, "Classifying"), up_axis)
        for entry, chances, counts_in in zip(clouds.entries, probabilities, is_scored):
            row = {"name": entry.name, "class": self.classes[chances.argmax()], "probability": float(chances.max())}
            self.rows.append(row | {"true_class": entry.label, "scored": bool(counts_in)})
            if counts_in:
                self.counts[self.classes.index(entry.label), chances.argmax()] += 1

    def as_dict(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"clouds": len(self.rows), "trained_on": self.trained_on, "up_axis": self.up_axis}
        if not self.counts.any():
            return summary
        totals = self.counts.sum(1)
        classes = {
            name: {"accuracy": self.counts[number, number] / totals[number], "clouds": int(totals[number])}
            for number, name in enumerate(self.classes)
            if totals[number]
        }
        class_accuracy = float(np.mean([each["accuracy"] for each in classes.values()]))
        return summary | {
            "accuracy": self.counts.trace() / totals.sum(),
            "class_accuracy": class_accuracy,
            "classes": classes,
        }

    def text(self, lists_shapes: bool) -> str:
        summary = self.as_dict()
        if "accuracy" not in summary:
            lines = [f"{row['probability']:.3f}  {row['class']}  {row['name']}" for row in self.rows if lists_shapes]
            if self.trained_on:
                lines.append(
                    f"There is no accuracy: the run trained on all {self.trained_on:,} shapes that have a class."
                )
            return "\n".join(lines)
        rows = [[name, str(each["clouds"]), f"{each['accuracy']:.4g}"] for name, each in summary["classes"].items()]
        rows.append(["mean of classes", str(self.counts.sum()), f"{summary['class_accuracy']:.4g}"])
        rows.append(["all", str(self.counts.sum()), f"{summary['accuracy']:.4g}"])
        return f"{Grid(['class', 'clouds', 'accuracy'], rows).text()}\n\n{remark_on(self.trained_on)}"
