"""Scores of many shapes: their means for each class, and a picture of the worst."""

from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .arguments import path

if TYPE_CHECKING:
    import numpy as np

    from bosw_lightning.core.plotting import Drawn

WORST = 8
Scores = dict[str, float]


def add_picture(parser: ArgumentParser, names: Sequence[str], usual: str) -> None:
    parser.add_argument("--picture", type=path, help="where to draw the worst shapes: .png, .pdf or .svg")
    parser.add_argument(
        "--worst_by", choices=names, default=usual, help="the score that picks them (default: %(default)s)"
    )


def beside(output: Path | None, ending: str) -> Path | None:
    return output and output.with_name(output.stem + ending)


def means_of(rows: list[Scores], names: Sequence[str]) -> Scores:
    return {name: sum(row[name] for row in rows) / len(rows) for name in names if name in rows[0]}


def by_class(rows: list[Scores], labels: list[str], names: Sequence[str]) -> dict[str, dict[str, Any]]:
    groups = defaultdict(list)
    for row, label in zip(rows, labels):
        groups[label].append(row)
    return {label: means_of(groups[label], names) | {"clouds": len(groups[label])} for label in sorted(groups) if label}


def table(classes: dict[str, dict[str, Any]], overall: Scores, count: int) -> list[str]:
    lines = [f"{'class':<18}{'clouds':>7}" + "".join(f"{name:>13}" for name in overall)]
    for label, means in [*classes.items(), ("all", overall | {"clouds": count})]:
        lines.append(f"{label:<18}{means['clouds']:>7}" + "".join(f"{means[name]:>13.5g}" for name in overall))
    return lines


def worst_of(rows: list[Scores], name: str) -> list[int]:
    return sorted(range(len(rows)), key=lambda at: rows[at][name] * (1 if name == "fscore" else -1))[:WORST]


def with_errors(output: "np.ndarray", target: "np.ndarray") -> list["Drawn"]:
    """Both clouds, with each point's distance to the other."""
    import torch

    from bosw_lightning.core.plotting import Drawn
    from bosw_lightning.nn.metrics.reconstruction import nearest_distances

    found = nearest_distances(*(torch.as_tensor(cloud).double()[None] for cloud in (output, target)))
    return [Drawn(cloud, errors=errors[0].numpy()) for cloud, (errors, _) in zip((output, target), found)]
