"""Brings an unbiased selector's directions to a device, many steps at a time.

The random numbers are those of a CPU run. For a rotated design only the rotations travel, and the device applies them.
"""

from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.sphere import randomise
from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.nn.ops.precision import exact_matmul

from .selector import Redrawn, Selector

_STEPS = 64
_VALUES = 1 << 19  # the most in one block
_BLOCKS = 64


def send(values: Tensor, like: Tensor) -> Tensor:
    """Copy to the clouds' device and type, without waiting for the device."""
    values = values.to(like.dtype)
    if not like.is_cuda:  # only pinned memory is sure to outlive a copy that nobody waits for
        return values.to(like.device)
    return values.pin_memory().to(like.device, non_blocking=True)


class DirectionsAhead:
    def __init__(self) -> None:
        self._blocks: dict[Hashable, tuple[int, Tensor]] = {}  # with the first step of each
        self._design: tuple[Tensor, Hashable, Tensor] | None = None  # what was selected, where it went, and its copy

    def at(
        self, selector: Selector, selected: Tensor, draws: Callable[[int], Draws], step: int, like: Tensor
    ) -> Tensor:
        """What ``directions_for`` gives for ``draws(step)``, on the device of ``like``."""
        count, dim = selected.shape
        kind = (like.dtype, like.device, torch.is_inference_mode_enabled())
        key = (draws(0), count, dim, kind)
        first, block = self._blocks.get(key, (0, selected[:0]))
        if not first <= step < first + len(block):
            draw = selector.draw if isinstance(selector, Redrawn) else randomise.rotations
            parts = [draw(count, dim, draws(step))]
            parts += [
                draw(count, dim, draws(step + k)) for k in range(1, min(_STEPS, _VALUES // max(1, parts[0].size)))
            ]
            if len(self._blocks) >= _BLOCKS:
                self._blocks.clear()
            first, block = self._blocks[key] = step, send(torch.from_numpy(np.stack(parts)), like)
        if isinstance(selector, Redrawn):
            return block[step - first]
        if self._design is None or self._design[0] is not selected or self._design[1] != kind:
            self._design = selected, kind, send(torch.from_numpy(randomise.in_own_span(selected.numpy())), like)
        return exact_matmul(self._design[2], block[step - first])
