"""Writes a report: a table for a paper, a CSV of all shapes, or each point's error as a PLY or a picture."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bosw_lightning import __version__
from bosw_lightning.core.errors import BoswError, option
from bosw_lightning.core.frames import upright
from bosw_lightning.core.io.write import write_cloud
from bosw_lightning.core.plotting import Drawn, draw_clouds, heat, largest_shown
from bosw_lightning.core.storage import write_csv
from bosw_lightning.core.tables import write_tables

from .distances import OneWay, both_ways
from .options import ScoreOptions, is_higher_better
from .report import Report, Scores
from .signs import NoSign, signed_distances

if TYPE_CHECKING:
    from .generation import UnpairedReport

_WORST = 8


def provenance(facts: dict[str, Any], options: ScoreOptions) -> dict[str, Any]:
    """The last columns of every CSV."""
    counts = {name: count for name, count in facts.items() if name != "clouds"}
    return counts | {"version": __version__, "flags": f"with {options.flags() or 'no flags'}"}


def write_unpaired(path: Path, report: "UnpairedReport") -> None:
    if path.suffix.lower() != ".csv":
        write_tables(path, report.grids(), report.notes())
        return
    rows = [{"score": name, **score._asdict()} for name, score in report.scores.items()]
    write_csv(path, [row | provenance(report.facts, report.options) for row in rows])


def write_shapes(path: Path, report: Report, extra: dict[int, Scores]) -> None:
    """``extra`` has further columns, by the target's index."""
    rows = []
    for method, pairs in report.scoring.rows.items():
        for pair in pairs:
            row: dict[str, Any] = {"method": method} if report.has_several else {}
            row |= {"name": pair.name, "target": pair.target, "class": pair.label}
            row |= pair.scores.values | extra.get(pair.number, {})
            row |= {f"{name}_floor": floor for name, floor in pair.scores.floors.items()}
            if pair.alignment:
                row |= {"overlap": pair.alignment.overlap, "transform": json.dumps(pair.alignment.transform.tolist())}
            rows.append(row | provenance(report.facts, report.options))
    write_csv(path, rows)


def write_classes(path: Path, report: Report) -> None:
    """For several methods, the means over classes and over shapes follow. ``mean_over`` tells those from a class."""
    count = {"clouds": len(report.scoring.indices)}
    summaries = report.summaries.items()
    lines = [
        (label, "its shapes", method, each["classes"][label]) for label in report.labels for method, each in summaries
    ]
    if report.has_several and report.labels:
        lines += [("mean of classes", "classes", method, each["class_means"] | count) for method, each in summaries]
    if report.has_several:
        lines += [("all", "all shapes", method, each | count) for method, each in summaries]
    rows = []
    for label, over, method, means in lines:
        row: dict[str, Any] = {"class": label, "method": method} if report.has_several else {"class": label}
        row |= {name: means.get(name, "") for name in [*report.names, "clouds"]}
        rows.append(row | {"mean_over": over} | provenance(report.facts, report.options))
    write_csv(path, rows)


def _errors(report: Report, method: str, index: int) -> tuple[OneWay, OneWay]:
    output, target = report.scoring.pair(method, index)
    return both_ways(output, target, report.options)


def _drawn(way: OneWay, up_axis: str) -> Drawn:
    return Drawn(upright(way.cloud.points, up_axis), errors=way.nearest.distances)


def write_errors(path: Path, report: Report) -> None:
    """Of the one pair. CloudCompare takes a PLY's property named scalar_... for a field that it can colour by."""
    pairs = [(method, pair) for method, rows in report.scoring.rows.items() for pair in rows]
    if len(pairs) > 1:
        raise BoswError(f"{path} can show one pair, and there are {len(pairs):,}. End the name in .csv.")
    method, pair = pairs[0]
    there, back = _errors(report, method, pair.number)
    if path.suffix.lower() != ".ply":
        draw_clouds(path, {"": [_drawn(there, report.up_axis), _drawn(back, report.up_axis)]}, [pair.name, pair.target])
        return
    points = there.cloud.points
    errors = there.nearest.distances
    fields = {"scalar_error": errors.astype(np.float32)}
    if there.other.is_mesh:
        try:
            fields["scalar_signed_error"] = signed_distances(points, there.other, there.nearest).astype(np.float32)
        except NoSign as reason:
            report.summaries[method]["left_out"]["signed_error"] = str(reason)
    write_cloud(path, points, heat(errors, largest_shown(errors)), **fields)


def draw_worst(path: Path, report: Report, name: str, extra: dict[int, Scores]) -> None:
    """The shapes on which the first method does worst, with a row for each method and one for the targets."""
    first, pairs = next(iter(report.scoring.rows.items()))
    values = {pair.number: (pair.scores.values | extra.get(pair.number, {})).get(name) for pair in pairs}
    if None in values.values():
        raise BoswError(f"{option('worst_by')} {name} is a score that some shapes do not have. Name another.")
    worst = sorted(pairs, key=lambda pair: values[pair.number] or 0.0, reverse=not is_higher_better(name))[:_WORST]

    ways = {method: [_errors(report, method, pair.number) for pair in worst] for method in report.scoring.rows}
    rows = {method: [_drawn(there, report.up_axis) for there, _ in of_method] for method, of_method in ways.items()}
    missing = f" ({report.facts['missing']:,} missing)" if report.facts["missing"] else ""
    rows[f"the targets{missing}"] = [_drawn(back, report.up_axis) for _, back in ways[first]]
    draw_clouds(path, rows, [f"{pair.target}\n{name} {values[pair.number]:.3g}" for pair in worst])
