"""Several runs in one table and one plot. Runs that differ only in their seed give a mean and a deviation."""

import math
import statistics
from pathlib import Path
from typing import Any, NamedTuple

from bosw_lightning.core.errors import BoswError, log
from bosw_lightning.core.estimates import Column
from bosw_lightning.core.plotting import FIGURE_SUFFIXES, save_figure
from bosw_lightning.core.tables import Grid, write_tables
from bosw_lightning.training.config_files import read_config
from bosw_lightning.training.csv_logger import read_rows

from .plots import Panel, panels_figure
from .tables import Lines, table_of_seeds

_DRAWN = ("train/loss", "val/sw2", "val/chamfer", "val/w2", "val/accuracy", "flow/sw2", "flow/w2_squared")
_OF_TRAINER = ("precision", "max_", "accum", "gradient_clip", "limit_train", "devices")
_COMPARED = ("task", "init_from", "selector.", "model.", "data.", *(f"trainer.{name}" for name in _OF_TRAINER))
_LONGEST_NAMES = 40  # characters, of all runs in a group
_OF_DATA = {"data.root", "data.eval_root", "data.n_points", "data.crop", "data.depth_views"}


class RunRecord(NamedTuple):
    name: str
    step: int
    metrics: dict[str, float | None]  # the latest of each
    rows: list[dict[str, float]]
    settings: dict[str, Any]
    seed: Any


def _read(folder: Path, name: str) -> RunRecord:
    rows = read_rows(folder / "metrics.csv") if folder.is_dir() else []
    if not rows:
        raise BoswError(f"{folder} has no rows in a metrics.csv. Name the folder of a run that has taken some steps.")
    latest: dict[str, float | None] = {}
    for row in rows:
        latest |= {key: value if math.isfinite(value) else None for key, value in row.items()}
    del latest["step"]
    config = read_config(folder / "config.yaml").values if (folder / "config.yaml").is_file() else {}
    settings = {key: None if value == {} else value for key, value in config.items() if key.startswith(_COMPARED)}
    return RunRecord(name, int(rows[-1]["step"]), latest, rows, settings, config.get("seed_everything"))


def _is_another_seed(run: RunRecord, group: list[RunRecord], differing: list[str]) -> bool:
    if not run.settings or run.step != group[0].step or run.seed in [member.seed for member in group]:
        return False
    return all(run.settings[key] == group[0].settings[key] for key in differing)


def _grouped(runs: list[RunRecord], differing: list[str]) -> dict[str, list[RunRecord]]:
    """By a label of as few settings as tell the groups apart. Where those cannot, by the first run's name."""
    groups: list[list[RunRecord]] = []
    for run in runs:
        group = next((group for group in groups if _is_another_seed(run, group, differing)), None)
        if group:
            group.append(run)
        else:
            groups.append([run])
    labels = [""] * len(groups)
    for key in differing:
        short = key.removesuffix(".name").rpartition(".")[2]
        longer = [f"{label}, {short}={group[0].settings[key]}".lstrip(", ") for label, group in zip(labels, groups)]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return {
        label if label and labels.count(label) == 1 else group[0].name: group for label, group in zip(labels, groups)
    }


def _spread(group: list[RunRecord], metric: str) -> dict[str, float | None] | None:
    values = [value for run in group if (value := run.metrics.get(metric)) is not None]
    if not values:
        return None
    return {"mean": statistics.fmean(values), "deviation": statistics.stdev(values) if values[1:] else None}


def _draw(path: Path, groups: dict[str, list[RunRecord]], metrics: list[str]) -> None:
    curves = [row | {"run": label} for label, group in groups.items() for run in group for row in run.rows]
    drawn = [key for key in _DRAWN if key in metrics] or metrics[:4]
    panels = [Panel("", [row for row in curves if key in row], "step", key, ("step", key), by="run") for key in drawn]
    save_figure(panels_figure(panels, 2), path)


def _differing_settings(runs: list[RunRecord]) -> list[str]:
    first = runs[0].settings
    shared = [key for key in first if all(key in run.settings for run in runs)]
    return [key for key in shared if any(run.settings[key] != first[key] for run in runs)]


def _column(metric: str) -> Column:
    """Runs may train on other losses, so only the scores of validation and of a flow compete."""
    name = metric.rpartition("/")[2]
    if name in ("accuracy", "class_accuracy", "fscore"):
        return Column(metric, "higher")
    is_distance = name in ("sw2", "w2", "w2_squared", "emd", "emd_of_w2", "chamfer")
    return Column(metric, "lower" if is_distance else "")


def _tables(groups: dict[str, list[RunRecord]], differing: list[str], metrics: list[str]) -> list[Grid]:
    """The scores; and what tells the groups apart, with a column for each."""
    lines: Lines = {}
    columns = []
    for label, group in groups.items():
        lines[label] = {
            _column(metric): {run.seed: value for run in group if (value := run.metrics.get(metric)) is not None}
            for metric in metrics
        }
        names = ", ".join(run.name for run in group)[:_LONGEST_NAMES]
        columns.append([names, *(str(group[0].settings[key]) for key in differing), f"{group[0].step:,}"])
    settings = [list(row) for row in zip(["runs", *differing, "step"], *columns)]
    return [table_of_seeds("The latest metrics", "runs", lines), Grid(["", *groups], settings, "Settings")]


def _as_dict(label: str, group: list[RunRecord], metrics: list[str]) -> dict[str, Any]:
    spreads = {metric: _spread(group, metric) for metric in metrics}
    return {"label": label, "runs": [run.name for run in group], "metrics": spreads}


def compare(folders: list[Path], output: Path) -> tuple[dict[str, Any], list[Grid]]:
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = list(map(str, folders))
    runs = list(map(_read, folders, names))
    differing = _differing_settings(runs)
    if _OF_DATA & set(differing):
        log.warning("These runs differ in their data, so their scores may not be comparable.")
    groups = _grouped(runs, differing)
    metrics = sorted({key for run in runs for key in run.metrics})
    tables = _tables(groups, differing, metrics)
    if output.suffix.lower() in FIGURE_SUFFIXES:
        _draw(output, groups, metrics)
    else:
        write_tables(output, tables)
    summary = {
        "runs": [{"name": run.name, "step": run.step, "metrics": run.metrics} for run in runs],
        "groups": [_as_dict(label, group, metrics) for label, group in groups.items()],
    }
    return summary, tables
