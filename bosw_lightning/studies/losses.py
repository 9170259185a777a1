"""The losses side by side: the same network, data and steps, scored on each one's own measure."""

from pathlib import Path
from typing import Any

from bosw_lightning.core.errors import option, unknown
from bosw_lightning.nn.losses import LOSSES
from bosw_lightning.stored.checkpoints import open_run

from .autoencoder import AutoencoderStudy, draw_reconstructions
from .study import Cell, Request
from .tables import Row, Table, grouped

_COLUMNS = {"sw2": ("100 × SW2", 100), "w2": ("100 × W2", 100), "chamfer": ("1000 × Chamfer", 1000)}
_COLUMNS |= {"fscore": ("100 × F-score", 100), "seconds": ("seconds of training", 1)}


class Losses(AutoencoderStudy):
    takes = (*AutoencoderStudy.takes, "losses")
    default_selectors = (("axial",), ("axial",))
    default_projections = ((32,), (12,))
    default_configs = ("ae_patches.yaml",)
    default_epochs = (20,)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.losses = list(dict.fromkeys(name if "." in name else name.lower() for name in request.losses or LOSSES))
        for name in self.losses:
            if "." not in name and name not in LOSSES:
                raise unknown(f"loss for {option('losses')}", name, LOSSES)

    def cells(self) -> list[Cell]:
        return [
            Cell(cell.selector, cell.seed, cell.n_projections, loss) for cell in super().cells() for loss in self.losses
        ]

    def values_of(self, cell: Cell) -> dict[str, Any]:
        return super().values_of(cell) | {"model.loss": cell.case}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        *_, last = super().compute(cell, stem)
        return [last | {"seconds": open_run(self.request.output / "runs" / cell.name).checkpoint["step_seconds"]}]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Table]:
        is_plain = len({(row["selector"], row["n_projections"]) for row in rows}) == 1
        named = [
            row | {"loss": row["case"] if is_plain else "{case}, {selector}, L = {n_projections}".format(**row)}
            for row in rows
        ]
        draw_reconstructions(folder / "figures" / "reconstructions_by_loss", named, "loss", folder)
        columns = [(key, label, factor) for key, (label, factor) in _COLUMNS.items() if key in rows[0]]
        lines = {}
        for loss, members in grouped(named, "loss").items():
            lines[loss] = {label: [factor * row[key] for row in members] for key, label, factor in columns}
        return [Table(f"After {rows[0]['step']:,} steps", "loss", lines, None)]
