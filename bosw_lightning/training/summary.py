"""``summary.json``, and what a run prints at its end."""

import math
from typing import Any

from bosw_lightning.core.storage import write_json
from bosw_lightning.stored.checkpoints import LAST

from .folder import RunFolder

DEMO = "This is a DEMO on generated input, with a short schedule. For your own data, see `bosw train --help`."


def write_summary(
    folder: RunFolder, facts: dict[str, Any], metrics: dict[str, float], step: int, finished: bool
) -> None:
    folder.require_own()
    plain = {name: value if math.isfinite(value) else None for name, value in sorted(metrics.items())}
    write_json(folder.path / "summary.json", facts | {"finished": finished, "step": step, "metrics": plain})


def print_summary(folder: RunFolder) -> None:
    summary = folder.summary()
    path = folder.path
    selector = f" with {summary['selector']}" if summary["selector"] else ""
    print(f"After {summary['step']:,} steps{selector}{'' if summary['finished'] else ', unfinished'}:")
    for name, value in summary["metrics"].items():
        print(f"  {name:<18} {math.nan if value is None else value:.5g}")
    files = [
        path / "metrics.csv",
        folder.checkpoints / LAST,
        *path.glob("*.npy"),
        *path.glob("*.png"),
        *path.glob("figures/*"),
    ]
    print(f"Files in {path}:", *(file.relative_to(path) for file in files), sep="\n  ")
    if summary["demo"]:
        print(DEMO)
