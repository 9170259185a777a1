"""The losses side by side: the same network, data and steps, scored on each one's own measure."""

from pathlib import Path
from typing import Any

from bosw_lightning.core.errors import option, unknown
from bosw_lightning.core.estimates import Column
from bosw_lightning.core.tables import Grid
from bosw_lightning.nn.losses import LOSSES

from .autoencoder import SCORES, AutoencoderStudy, draw_reconstructions
from .study import Cell, Request
from .tables import Row, by_seed, grouped, table_of_seeds

_COLUMNS = {key: SCORES[key] for key in ("sw2", "w2")} | {"chamfer": Column("CD-ℓ₂", scale=1000)}
_COLUMNS |= {"fscore": Column("F-score@0.05", "higher", 100), "seconds": Column("seconds of training")}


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
        return [last | {"seconds": last["step_seconds"] * last["step"]}]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        is_plain = len({(row["selector"], row["n_projections"]) for row in rows}) == 1
        named = [
            row | {"loss": row["case"] if is_plain else "{case}, {selector}, L = {n_projections}".format(**row)}
            for row in rows
        ]
        draw_reconstructions(folder / "figures" / "reconstructions_by_loss", named, "loss", folder)
        lines = {
            loss: {column: by_seed(members, key) for key, column in _COLUMNS.items() if key in rows[0]}
            for loss, members in grouped(named, "loss").items()
        }
        return [table_of_seeds(f"After {rows[0]['step']:,} steps", "loss", lines)]
