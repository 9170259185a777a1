"""A study's folder: one small file for each finished cell, and the report on all of them."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

from bosw_lightning.core.errors import BoswError, log, require_version
from bosw_lightning.core.progress import progress_bar
from bosw_lightning.core.storage import write_csv, write_json
from bosw_lightning.core.tables import write_tables
from bosw_lightning.stored.migrate import migrated_cell, migrated_study

from .study import Cell, Study, selector_order
from .tables import Row

STUDY_VERSION = 1
_OURS = ("results.csv", "table.md", "table.tex", "figures", "cells", "runs")


def stored_in(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "study.json").read_text(encoding="utf-8")))
    return {}


class StudyFolder:
    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        self.note = path / "study.json"

    def settings(self) -> dict[str, Any]:
        try:
            stored = dict(json.loads(self.note.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            raise BoswError(f"{self.note} is missing or damaged. Run the study into a new folder.") from None
        require_version(self.note, stored.pop("format_version", None), STUDY_VERSION)
        if stored.get("study") != self.name:
            raise BoswError(f"{self.path} holds the study '{stored.get('study')}'. Give '{self.name}' a new folder.")
        return migrated_study(stored)

    def claim(self, settings: dict[str, Any]) -> None:
        wanted = json.loads(json.dumps({"study": self.name, **settings}))
        taken = [name for name in _OURS if (self.path / name).exists()]
        if not self.note.exists():
            if taken:
                raise BoswError(f"{self.path} is not a study's folder, and has its own {taken[0]}. Name a new folder.")
            write_json(self.note, {"format_version": STUDY_VERSION, **wanted})
        stored = self.settings()
        if changed := [key for key in stored if stored[key] != wanted.get(key)]:
            shown = "; ".join(f"{key} was {stored[key]!r} and is now {wanted.get(key)!r}" for key in changed)
            raise BoswError(f"{self.path} holds cells with other settings: {shown}. Restore them, or use a new folder.")

    def _read(self, path: Path) -> list[Row] | None:
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            return [stored["cell"] | migrated_cell(row) for row in stored["rows"]]
        except (OSError, ValueError, TypeError, KeyError):
            if path.exists():
                log.warning(f"{path} is damaged, so it counts as missing.")
            return None

    def fill(self, study: Study, cells: list[Cell]) -> int:
        """Compute the cells that are missing, and count them."""
        missing = [cell for cell in cells if self._read(self.path / "cells" / f"{cell.name}.json") is None]
        log.info(f"{len(missing):,} of {len(cells):,} cells to compute, in {self.path}.")
        with progress_bar(missing, self.name, shown=bool(missing), unit="cell") as bar:
            for cell in bar:
                bar.set_postfix_str(f"{cell.selector}, L = {cell.n_projections}, seed {cell.seed}", refresh=False)
                stem = self.path / "cells" / cell.name
                rows = study.compute(cell, stem)
                write_json(stem.with_suffix(".json"), {"cell": dataclasses.asdict(cell), "rows": rows})
                study.tidy(cell)
        return len(missing)

    def gather(self, kind: type[Study]) -> tuple[list[Row], str]:
        """Report on every cell in the folder, whichever command computed it. Returns the rows and the Markdown."""
        self.settings()
        rows = [row for path in sorted((self.path / "cells").glob("*.json")) for row in self._read(path) or ()]
        if not rows:
            raise BoswError(f"{self.path} has no finished cells yet. Run the study first.")
        rows.sort(key=lambda row: (row["case"], selector_order(row["selector"]), row["n_projections"], row["seed"]))
        tables = kind.report(rows, self.path)
        if not any(row["case"] for row in rows):
            rows = [{key: value for key, value in row.items() if key != "case"} for row in rows]
        markdown = "\n".join(table.markdown() for table in tables)
        write_csv(self.path / "results.csv", rows)
        for name in ("table.md", "table.tex"):
            write_tables(self.path / name, tables)
        return rows, markdown


def stem_of(row: Row, folder: Path) -> Path:
    """Where the cell that gave this row keeps its files."""
    return folder / "cells" / Cell(row["selector"], row["seed"], row["n_projections"], row["case"]).name
