"""Put several runs in one table and one plot. Runs that differ only in their seed give a mean and a deviation."""

import math
import statistics
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from bosw_lightning.core.errors import BoswError, log

from .arguments import Result, path
from .outputs import add_output, check_outputs, require_suffix, wrote

_DRAWN = ("train/loss", "val/sw2", "val/chamfer", "val/w2", "val/accuracy", "flow/sw2", "flow/w2_squared")
_OF_TRAINER = ("precision", "max_", "accum", "gradient_clip", "limit_train", "devices")
_COMPARED = ("task", "init_from", "selector.", "model.", "data.", *(f"trainer.{name}" for name in _OF_TRAINER))
Run = dict[str, Any]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=path, nargs="+", metavar="RUN", help="the runs' folders")
    add_output(parser, "the plot: .png, .pdf or .svg (default: a new file compare.png, or compare-2.png, ...)", False)


def _unused_name() -> Path:
    names = (Path("compare.png" if number == 1 else f"compare-{number}.png") for number in range(1, 10**6))
    return next(name for name in names if not name.exists())


def _read(folder: Path, name: str) -> Run:
    from bosw_lightning.training.config_files import read_config
    from bosw_lightning.training.csv_logger import read_rows

    rows = read_rows(folder / "metrics.csv") if folder.is_dir() else []
    if not rows:
        raise BoswError(f"{folder} has no rows in a metrics.csv. Name the folder of a run that has taken some steps.")
    latest = {key: value if math.isfinite(value) else None for row in rows for key, value in row.items()}
    config = read_config(folder / "config.yaml").values if (folder / "config.yaml").is_file() else {}
    settings = {
        key: value or None if value == {} else value for key, value in config.items() if key.startswith(_COMPARED)
    }
    seed = config.get("seed_everything")
    return {
        "name": name,
        "step": latest.pop("step"),
        "metrics": latest,
        "rows": rows,
        "settings": settings,
        "seed": seed,
    }


def _grouped(runs: list[Run], differing: list[str]) -> dict[str, list[Run]]:
    """By a label of as few settings as tell the groups apart. Where those cannot, by the first run's name."""
    groups: list[list[Run]] = []
    for own in runs:
        alike = [
            g
            for g in groups
            if own["settings"] and own["step"] == g[0]["step"] and own["seed"] not in [e["seed"] for e in g]
        ]
        alike = [g for g in alike if all(own["settings"][key] == g[0]["settings"][key] for key in differing)]
        alike[0].append(own) if alike else groups.append([own])
    labels = [""] * len(groups)
    for key in differing:
        short = key.removesuffix(".name").rpartition(".")[2]
        longer = [f"{label}, {short}={group[0]['settings'][key]}".lstrip(", ") for label, group in zip(labels, groups)]
        labels = longer if len(set(longer)) > len(set(labels)) else labels
    return {
        label if label and labels.count(label) == 1 else group[0]["name"]: group for label, group in zip(labels, groups)
    }


def _spread(group: list[Run], metric: str) -> dict[str, float | None] | None:
    values = [value for own in group if (value := own["metrics"].get(metric)) is not None]
    if not values:
        return None
    return {"mean": statistics.fmean(values), "deviation": statistics.stdev(values) if values[1:] else None}


def _cell(spread: dict[str, float | None] | None) -> str:
    return (
        f"{spread['mean']:.5g}" + ("" if spread["deviation"] is None else f" ± {spread['deviation']:.2g}")
        if spread
        else ""
    )


def run(options: Namespace) -> Result:
    from bosw_lightning.core.plotting import FIGURE_SUFFIXES, save_figure
    from bosw_lightning.studies.plots import Panel, panels_figure

    output, folders = options.output or _unused_name(), list(dict.fromkeys(options.runs))
    require_suffix(output, "a figure", *FIGURE_SUFFIXES)
    check_outputs(options, [output])
    is_clear = len({folder.resolve().name for folder in folders}) == len(folders)
    runs = [_read(folder, folder.resolve().name if is_clear else str(folder)) for folder in folders]
    shared = [key for key in runs[0]["settings"] if all(key in own["settings"] for own in runs)]
    differing = [key for key in shared if any(own["settings"][key] != runs[0]["settings"][key] for own in runs)]
    if {"data.root", "data.eval_root", "data.n_points", "data.crop", "data.depth_views"} & set(differing):
        log.warning("These runs differ in their data, so their scores may not be comparable.")
    groups, metrics = _grouped(runs, differing), sorted({key for own in runs for key in own["metrics"]})
    spreads = {label: {metric: _spread(group, metric) for metric in metrics} for label, group in groups.items()}

    table = [["", *groups], ["runs", *(", ".join(own["name"] for own in group)[:40] for group in groups.values())]]
    table += [[key, *(str(group[0]["settings"][key]) for group in groups.values())] for key in differing]
    table.append(["step", *(f"{group[0]['step']:,}" for group in groups.values())])
    table += [[metric, *(_cell(own[metric]) for own in spreads.values())] for metric in metrics]
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]

    curves = [row | {"run": label} for label, group in groups.items() for own in group for row in own["rows"]]
    drawn = [key for key in _DRAWN if key in metrics] or metrics[:4]
    panels = [Panel("", [row for row in curves if key in row], "step", key, ("step", key), by="run") for key in drawn]
    save_figure(panels_figure(panels, 2), output)
    result = {"runs": [{key: own[key] for key in ("name", "step", "metrics")} for own in runs], "output": str(output)}
    result["groups"] = [
        {"label": k, "runs": [own["name"] for own in g], "metrics": spreads[k]} for k, g in groups.items()
    ]
    return result, "\n".join(lines + wrote(output))
