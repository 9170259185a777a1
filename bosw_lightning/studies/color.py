"""The style transfer figures: one pair of images under each selector."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bosw_lightning.core.errors import option, require_count
from bosw_lightning.core.io.images import Picture, palette, read_image, write_image
from bosw_lightning.core.plotting import draw_images
from bosw_lightning.core.tables import Grid
from bosw_lightning.datamodules.flows import ImagePair, fingerprint_of
from bosw_lightning.nn.tools.recolor import recolored
from bosw_lightning.tasks import ColorTransfer

from .flow import ALL_SELECTORS, named_pair, run_flow
from .folder import stem_of
from .study import Cell, Request, Study
from .tables import Row, grouped, pivot, table_of_seeds

_SIDE = 600  # of the pictures that are kept


def _small(picture: Picture) -> Picture:
    image = Image.fromarray(picture.rgb)
    image.thumbnail((_SIDE, _SIDE))
    return Picture(np.array(image))


class Color(Study):
    takes = ("source", "target", "steps")
    default_selectors = (ALL_SELECTORS, ("sw", "cqsw", "rcqsw", "rbosw", "arbosw", "focus"))
    default_seeds = (1, 1)
    default_projections = ((100, 10), (10,))

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        images: dict[str, Any] = ImagePair(**named_pair(request), demo=request.source is None).arguments
        self.picture = images["source"]
        self.style = images["target"]
        self.data = [palette(picture, 300 if self.quick else 3000) for picture in (self.picture, self.style)]
        self.steps = request.steps if request.steps is not None else 400 if self.quick else 1000
        require_count(option("steps"), self.steps)

    def settings(self) -> dict[str, Any]:
        images = fingerprint_of(self.picture.rgb, self.style.rgb)
        return {"steps": self.steps, "colours": len(self.data[0]), "images": images}

    def compute(self, cell: Cell, stem: Path) -> list[Row]:
        task, (row,) = run_flow(ColorTransfer, self.data, cell, self.steps)
        source = _small(self.picture)
        for name, picture in (("source", source), ("style", _small(self.style))):
            write_image(stem.with_name(f"{name}.png"), picture)
        write_image(stem.with_suffix(".png"), recolored(source, self.data[0], task.result()))
        return [row | {"w2": math.sqrt(row["w2_squared"])}]

    @staticmethod
    def report(rows: list[Row], folder: Path) -> list[Grid]:
        for count, part in grouped(rows, "n_projections").items():
            images = {name: read_image(folder / "cells" / f"{name}.png").rgb for name in ("source", "style")}
            for name, (first, *_) in grouped(part, "selector").items():
                images[f"{name}, W2 = {first['w2']:.2f}"] = read_image(stem_of(first, folder).with_suffix(".png")).rgb
            for suffix in (".png", ".pdf"):
                draw_images(folder / "figures" / f"color_L{count}{suffix}", images, min(len(images), 6))
        lines = pivot(rows, "selector", "n_projections", "w2", "W2, L = {}")
        for name, times in pivot(rows, "selector", "n_projections", "seconds", "seconds, L = {}").items():
            lines[name] |= times
        return [table_of_seeds("Final W2 between the palettes, in RGB levels", "selector", lines)]
