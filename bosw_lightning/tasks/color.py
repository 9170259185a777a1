"""Colour transfer by the paper's protocol: the gradient flow on two palettes, in RGB values from 0 to 255."""

import os
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from bosw_lightning.core.errors import BoswError, option, require_count
from bosw_lightning.core.io import write_cloud
from bosw_lightning.core.io.images import Picture, palette, read_image, write_image
from bosw_lightning.core.plotting import draw_images
from bosw_lightning.datamodules.flows import ImagePair
from bosw_lightning.nn.directions import Selector
from bosw_lightning.nn.ops import Array
from bosw_lightning.nn.ops.clouds import as_tensor
from bosw_lightning.nn.tools.recolor import recolored
from bosw_lightning.stored.migrate import Checkpoint

from .flow import GradientFlow


@runtime_checkable
class PillowImage(Protocol):
    def convert(self, mode: str) -> Any: ...


Colours = str | os.PathLike | Array | Picture | PillowImage


def _opened(name: str, colours: Colours) -> Picture | np.ndarray:
    """An image, or a palette as it is."""
    if isinstance(colours, Picture):
        return colours
    if isinstance(colours, str | os.PathLike):
        return read_image(Path(colours))
    values = as_tensor(name, colours.convert("RGB") if isinstance(colours, PillowImage) else colours).detach().cpu()
    if values.ndim not in (2, 3) or values.shape[-1] != 3 or not values.numel():
        raise BoswError(
            f"{name} must be a file, an image (height, width, 3) or colours (n, 3); its shape is {tuple(values.shape)}."
        )
    if values.ndim == 2:
        return values.double().numpy()
    levels = values * 255 if values.is_floating_point() and values.max() <= 1 else values
    return Picture(levels.double().round().clamp(0, 255).byte().contiguous().numpy())


class ColorTransfer(GradientFlow):
    """A :class:`GradientFlow` from one image's colours to another's. The result is ``recolor()``.

    Args:
        source: The image to recolour: a file, or an array ``(height, width, 3)`` from 0 to 255 (or to 1, in floats).
            Colours ``(n, 3)`` from 0 to 255 serve too.
        target: The image whose colours it gets, likewise.
        selector: What chooses the directions: a name (rgqsw), an import path or a :class:`Selector`.
        n_projections: The number of directions.
        n_colors: Each image is reduced to this many colours by k-means.
        step_size: The length of a step, in RGB levels.
        exact_every: Score the flow every so many steps, and at its end. With 0, only at its end.

        **options: :class:`GradientFlow`'s other keywords.
    """

    task_name = "color"
    refresh_steps = 50
    data_class = ImagePair
    defaults = GradientFlow.defaults | {"trainer.max_steps": 1000, "selector.name": "rgqsw"}

    def __init__(
        self,
        source: Colours,
        target: Colours,
        selector: str | Selector | None = None,
        n_projections: int = 100,
        *,
        n_colors: int = 3000,
        step_size: float = 1.0,
        exact_every: int = 0,
        **options: Any,
    ) -> None:
        require_count(option("data.n_colors"), n_colors, most=10_000)
        pair = _opened("source", source), _opened("target", target)
        first, second = (palette(side, n_colors) if isinstance(side, Picture) else side for side in pair)
        super().__init__(
            first, second, selector, n_projections, step_size=step_size, exact_every=exact_every, **options
        )
        self.picture, self.style = (side if isinstance(side, Picture) else None for side in pair)
        self.remember_arguments({"n_colors": n_colors})

    def result(self) -> np.ndarray:
        """Rounded to real colours. The flow itself goes on unrounded."""
        return super().result().round().clip(0, 255)

    def recolor(self, image: Colours | None = None) -> np.ndarray:
        """The source, or another ``image``, in the new colours: ``(height, width, 3)`` bytes.

        A checkpoint holds no image.
        """
        picture = self.picture if image is None else _opened("image", image)
        if not isinstance(picture, Picture):
            raise BoswError("this transfer knows only colours, and no image. Pass one as the argument image.")
        return recolored(picture, self.source, self.result()).rgb

    def save_results(self, folder: Path, data: object, step: int) -> None:
        assert self.picture and self.style
        picture = recolored(self.picture, self.source, self.result())
        write_cloud(folder / "final.npy", self.result())
        write_image(folder / "result.png", picture)
        images = {"source": self.picture.rgb, "result": picture.rgb, "style": self.style.rgb}
        draw_images(folder / "figures" / "color.png", images, 3)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Another processor may find other colours in the same images, so a checkpoint's own are used."""
        super().on_load_checkpoint(checkpoint)
        if "clouds" in checkpoint:
            self.source, self.target = (
                checkpoint["clouds"][name].cpu().double().numpy() for name in ("source", "target")
            )
            self.centre = self.target.mean(0)
            self.goal.copy_(torch.from_numpy(self.target - self.centre))
