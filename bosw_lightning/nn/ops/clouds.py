"""Tensors, for the check of a distance's arguments; and tensors as the arrays that ``core/`` takes."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.arguments import Arrays, checked_pair
from bosw_lightning.core.clouds import Pair, require_dense
from bosw_lightning.core.errors import BoswError

from .tracing import is_transformed

Array = Tensor | np.ndarray
Clouds = Array | Sequence[Array]  # (..., points, d), or a list of (points, d) of any sizes


def as_tensor(name: str, values: object) -> Tensor:
    if not (isinstance(values, Tensor) and values.layout == torch.strided):
        require_dense(name, values)
        try:
            values = torch.from_numpy(np.array(values))
        except (ValueError, TypeError, RuntimeError):
            raise BoswError(
                f"{name} must be a tensor or an array of numbers, not this {type(values).__name__}."
            ) from None
    if values.is_complex():
        raise BoswError(f"{name} must be real, and it is {values.dtype}.")
    return values


def _needs_float64(values: Tensor) -> bool:
    """Integers may be too large for float32, such as survey coordinates in millimetres."""
    if values.is_floating_point():
        return values.dtype == torch.float64
    return values.is_cpu and bool((values.double().abs() > 2**24).any())


class Tensors(Arrays):
    xp = torch

    def of(self, name: str, values: Any) -> Tensor:
        return as_tensor(name, values)

    def is_whole(self, values: Tensor) -> bool:
        return not values.is_floating_point()

    def float_type(self, *clouds: Tensor) -> torch.dtype:
        return torch.float64 if any(_needs_float64(cloud) for cloud in clouds) else torch.float32

    def like(self, values: Tensor, cloud: Tensor, dtype: torch.dtype) -> Tensor:
        if values.dtype == dtype and values.device == cloud.device:
            return values
        dtype = torch.float32 if dtype == torch.float64 and cloud.is_mps else dtype
        return values.to(dtype).to(cloud.device, non_blocking=cloud.is_cuda)

    def padded(self, parts: Sequence[Tensor]) -> Tensor:
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        return torch.nn.utils.rnn.pad_sequence([part.to(dtype) for part in parts], batch_first=True)

    def can_read(self, values: Tensor) -> bool:
        return values.is_cpu and not torch.compiler.is_compiling() and not is_transformed()

    def is_compiling(self) -> bool:
        return torch.compiler.is_compiling()


TENSORS = Tensors()
as_pair = functools.partial(checked_pair, TENSORS)


def as_arrays(pair: Pair) -> Pair:
    """On the CPU, with one copy of each from another device."""
    return Pair(*(None if values is None else values.numpy(force=True) for values in pair))


def in_type_of_clouds(pair: Pair) -> Pair:
    """Weights may be wider than their clouds, since exact transport needs all of their digits."""
    return Pair(pair.x, pair.y, *(None if weights is None else weights.to(pair.x.dtype) for weights in pair[2:]))
