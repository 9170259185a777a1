"""Colour transfer by the paper's protocol: the gradient flow on two palettes, in RGB values from 0 to 255."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..callback import SelectorCallback
from ..io import write_cloud
from ..io.images import write_image
from ..losses.sliced import SlicedWassersteinLoss
from ..plotting import draw_images
from ..tools.recolor import recolored
from .flow import FlowOptions, GradientFlow


@dataclass
class ColorOptions(FlowOptions):
    """The flow of the palette. The defaults are the paper's.

    Args:
        step_size: The length of a step, in RGB levels.
        p: The order of the distance.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.
    """

    step_size: float = 1.0
    exact_every: int = 0


class ColorTransfer(GradientFlow):
    def __init__(
        self, options: ColorOptions, data: Any, loss: SlicedWassersteinLoss, selector_callback: SelectorCallback
    ) -> None:
        super().__init__(options, data, loss, selector_callback)
        self.data = data

    def result(self) -> np.ndarray:
        """Rounded to real colours. The flow itself goes on unrounded."""
        return super().result().round().clip(0, 255)

    def save_results(self, folder: Path, step: int) -> None:
        picture = recolored(self.data.picture, self.data.source, self.result())
        write_cloud(folder / "final.npy", self.result())
        write_image(folder / "result.png", picture)
        images = {"source": self.data.picture.rgb, "result": picture.rgb, "style": self.data.style.rgb}
        draw_images(folder / "figures" / "color.png", images, 3)
