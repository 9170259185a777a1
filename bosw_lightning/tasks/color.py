"""Colour transfer by the paper's protocol: the gradient flow on two palettes, in RGB values from 0 to 255."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .._support.arguments import documenting
from .._support.errors import BoswError, option, require_count
from ..data.pairs import palette
from ..io.images import Picture, read_image
from ..ops import Array
from ..ops.clouds import as_tensor
from ..tools.recolor import recolored
from .flow import FlowOptions, GradientFlow

Colours = str | os.PathLike | Array | Picture | Image.Image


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


def _opened(name: str, given: Colours) -> Picture | np.ndarray:
    """An image, or a palette as it is."""
    if isinstance(given, Picture):
        return given
    if isinstance(given, str | os.PathLike):
        return read_image(Path(given))
    values = as_tensor(name, given.convert("RGB") if isinstance(given, Image.Image) else given).detach().cpu()
    if values.ndim not in (2, 3) or values.shape[-1] != 3 or not values.numel():
        raise BoswError(
            f"{name} must be a file, an image (height, width, 3) or colours (n, 3); its shape is {tuple(values.shape)}."
        )
    if values.ndim == 2:
        return values.double().numpy()
    levels = values * 255 if values.is_floating_point() and values.max() <= 1 else values
    return Picture(levels.double().round().clamp(0, 255).byte().contiguous().numpy())


@documenting(ColorOptions)
class ColorTransfer(GradientFlow):
    """A :class:`GradientFlow` from one image's colours to another's. The result is ``recolor()``.

    Args:
        source: The image to recolour: a file, or an array ``(height, width, 3)`` from 0 to 255 (or to 1, in floats).
            Colours ``(n, 3)`` from 0 to 255 serve too.
        target: The image whose colours it gets, likewise.
        n_colors: Each image is reduced to this many colours by k-means.
    """

    options_class, refresh_steps = ColorOptions, 50

    def __init__(self, source: Colours, target: Colours, *args: Any, n_colors: int = 3000, **options: Any) -> None:
        require_count(option("data.n_colors"), n_colors, most=10_000)
        pair = _opened("source", source), _opened("target", target)
        first, second = (palette(side, n_colors) if isinstance(side, Picture) else side for side in pair)
        super().__init__(first, second, *args, **options)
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
