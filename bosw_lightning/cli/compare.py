"""Put several runs in one table, with the settings in which they differ, and draw their curves in one plot."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .._support.errors import BoswError, log
from .arguments import Result, add_output, check_output, path

_DRAWN = ("train/loss", "val/sw2", "val/chamfer", "val/w2", "flow/sw2", "flow/w2_squared")
_COMPARED = ("task", "seed_everything", "selector.", "model.", "data.", "trainer.precision")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=path, nargs="+", metavar="RUN", help="the runs' folders")
    add_output(parser, "the plot: .png, .pdf or .svg (default: a new file compare.png, or compare-2.png, ...)", False)


def _unused_name() -> Path:
    names = (Path("compare.png" if number == 1 else f"compare-{number}.png") for number in range(1, 10**6))
    return next(name for name in names if not name.exists())


def run(options: Namespace) -> Result:
    from ..plotting import check_figure_suffix, save_figure
    from ..studies.plots import Panel, panels_figure
    from ..training.config_files import read_config
    from ..training.csv_logger import read_rows

    output, folders = options.output or _unused_name(), list(dict.fromkeys(options.runs))
    check_figure_suffix(output)
    check_output(options, output)
    is_clear = len({folder.resolve().name for folder in folders}) == len(folders)
    runs: list[dict[str, Any]] = []
    curves: list[dict[str, Any]] = []
    settings = []
    for folder in folders:
        name, rows = (
            folder.resolve().name if is_clear else str(folder),
            read_rows(folder / "metrics.csv") if folder.is_dir() else [],
        )
        if not rows:
            raise BoswError(
                f"{folder} has no rows in a metrics.csv. Name the folder of a run that has taken some steps."
            )
        latest = {key: value if math.isfinite(value) else None for row in rows for key, value in row.items()}
        runs.append({"name": name, "step": latest.pop("step"), "metrics": latest})
        curves += [row | {"run": name} for row in rows]
        config = read_config(folder / "config.yaml").values if (folder / "config.yaml").is_file() else {}
        settings.append({key: value for key, value in config.items() if key.startswith(_COMPARED)})

    metrics = sorted({key for row in curves for key in row} - {"run", "step"})
    differing = [
        key
        for key in settings[0]
        if all(key in s for s in settings) and any(s[key] != settings[0][key] for s in settings)
    ]
    if {"data.root", "data.eval_root", "data.n_points", "data.crop"} & set(differing):
        log.warning("These runs differ in their data, so their scores may not be comparable.")
    table = [["", *(each["name"] for each in runs)], *([key, *(str(s[key]) for s in settings)] for key in differing)]
    table.append(["step", *(f"{each['step']:,}" for each in runs)])
    table += [
        [key, *("" if (v := each["metrics"].get(key)) is None else f"{v:.5g}" for each in runs)] for key in metrics
    ]
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    drawn = [key for key in _DRAWN if key in metrics] or metrics[:4]
    panels = [Panel("", [row for row in curves if key in row], "step", key, ("step", key), by="run") for key in drawn]
    save_figure(panels_figure(panels, 2), output)
    return {"runs": runs, "output": str(output)}, "\n".join([*lines, f"Wrote {output}."])
