"""Checks the clouds that a caller gives, and brings them into one form: tensors, with a weight of zero for padding."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from bosw_lightning.core.clouds import clouds_in, is_list_of
from bosw_lightning.core.errors import BoswError, log

from .precision import widest_float
from .tracing import is_transformed

Array = Tensor | np.ndarray
Clouds = Array | Sequence[Array]  # (..., points, d), or a list of (points, d) of any sizes


class Pair(NamedTuple):
    """Clouds of one dimension, type and device. Without weights, all points weigh alike."""

    x: Tensor
    y: Tensor
    x_weights: Tensor | None = None
    y_weights: Tensor | None = None


def as_tensor(name: str, values: object) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        return torch.from_numpy(np.array(values))
    except (ValueError, TypeError, RuntimeError):
        raise BoswError(f"{name} must be a tensor or an array of numbers, not this {type(values).__name__}.") from None


def _is_readable(values: Tensor) -> bool:
    """Values are checked only where that costs no wait for a device."""
    return values.is_cpu and not torch.compiler.is_compiling() and not is_transformed()


def _padded(name: str, values: object, axes: int) -> tuple[Tensor, Tensor | None]:
    """A list of clouds, or with one axis of weights, as one tensor; with their lengths if those differ."""
    if isinstance(values, Tensor) or not is_list_of(values, axes):
        return as_tensor(name, values), None
    if axes == 2:
        parts = clouds_in(name, values, as_tensor)[0]
    else:
        parts = [as_tensor(name, part).flatten() for part in cast(list, values)]
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
    sizes = [len(part) for part in parts]
    padded = torch.nn.utils.rnn.pad_sequence([part.to(dtype) for part in parts], batch_first=True)
    return padded, None if len(set(sizes)) == 1 else torch.tensor(sizes)


def wide_tensors(*given: Any) -> tuple[list[Any], torch.dtype]:
    """Tensors, arrays and None, as tensors of the widest float on one device; and the type that a result gets."""
    tensors = [values for values in given if isinstance(values, Tensor)]
    device = tensors[0].device
    dtype = torch.float64 if any(values.dtype == torch.float64 for values in tensors) else torch.float32
    wide = [None if values is None else as_tensor("it", values).to(device, widest_float(device)) for values in given]
    return wide, dtype


@functools.cache
def _warn_once(message: str) -> None:
    log.warning(message)


def _warn_of_misread_axes(x: Tensor, y: Tensor) -> None:
    if x.shape[-2] == y.shape[-2] == 3 and x.shape[-1] > 16:
        _warn_once(
            "Clouds of shape (..., 3, N) are read as three points in N dimensions. "
            "If those are N points with their coordinates first, pass x.transpose(-1, -2)."
        )
    elif x.ndim >= 4 and x.shape[-1] >= 4 and x.shape[-2] <= 2 * x.shape[-1]:
        _warn_once(
            "A tensor of shape (B, C, H, W) is read as B x C clouds of H points in W dimensions. If it is a feature "
            "map, with a point of C channels for each pixel, pass x.flatten(2).transpose(1, 2)."
        )


def _weights(name: str, weights: object, lengths: object, cloud: Tensor) -> Tensor | None:
    """Weights below 2, scaled by a power of two so that whole numbers keep their exact ratios."""
    size = cloud.shape[-2]
    real = None
    if lengths is not None:
        lengths = as_tensor(f"{name}_lengths", lengths)
        if lengths.shape != cloud.shape[:-2] or lengths.is_floating_point():
            raise BoswError(f"{name}_lengths must be integers of shape {tuple(cloud.shape[:-2])}, one for each cloud.")
        if _is_readable(lengths) and not ((lengths >= 1) & (lengths <= size)).all():
            shown = lengths.flatten().tolist()[:20]
            raise BoswError(f"{name}_lengths must be from 1 to the padded size, {size}; it holds {shown}.")
        real = torch.arange(size, device=cloud.device) < lengths.to(cloud.device, non_blocking=cloud.is_cuda)[..., None]
    if weights is None:
        return None if real is None else real.to(cloud.dtype)
    given = _padded(f"{name}_weights", weights, 1)[0]
    if given.ndim == 0 or given.shape[-1] != size:
        raise BoswError(f"{name}_weights has shape {tuple(given.shape)}, but its cloud has {size} points.")
    given = given.to(torch.promote_types(given.dtype, cloud.dtype))
    given = given if real is None else given.to(cloud.device).where(real, 0)
    largest = given.detach().amax(-1, keepdim=True)
    if _is_readable(given) and not ((given >= 0).all() and ((largest > 0) & (largest < math.inf)).all()):
        raise BoswError(f"{name}_weights must be finite and not negative, with some weight in every cloud.")
    return (given / (largest / 2).log2().ceil().exp2().clamp(min=torch.finfo(given.dtype).tiny) / 2).to(cloud)


def as_pair(
    x: Clouds,
    y: Clouds,
    x_weights: Clouds | None = None,
    y_weights: Clouds | None = None,
    x_lengths: Array | None = None,
    y_lengths: Array | None = None,
) -> Pair:
    """In float64 if either cloud is, and otherwise in float32."""
    x, x_sizes = _padded("x", x, 2)
    y, y_sizes = _padded("y", y, 2)
    for name, cloud in (("x", x), ("y", y)):
        if cloud.ndim < 2 or cloud.is_complex():
            raise BoswError(
                f"{name} must be real, of shape (..., points, d); it is {cloud.dtype}, {tuple(cloud.shape)}."
            )
        if cloud.shape[-2] == 0 or cloud.shape[-1] == 0:
            raise BoswError(f"{name} is an empty cloud, of shape {tuple(cloud.shape)}. It needs at least one point.")
    if not torch.compiler.is_compiling():
        _warn_of_misread_axes(x, y)
    if x.shape[-1] != y.shape[-1]:
        raise BoswError(f"x has {x.shape[-1]} coordinates a point and y has {y.shape[-1]}. They must have the same.")
    if x.device != y.device:
        raise BoswError(f"x is on {x.device} and y is on {y.device}. Move them to one device.")
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) or _is_large(x) or _is_large(y) else torch.float32
    x = x if x.dtype == dtype else x.to(dtype)
    y = y if y.dtype == dtype else y.to(dtype)
    wx = _weights("x", x_weights, x_sizes if x_lengths is None else x_lengths, x)
    return Pair(x, y, wx, _weights("y", y_weights, y_sizes if y_lengths is None else y_lengths, y))


def _is_large(cloud: Tensor) -> bool:
    """Whether these are integers too large for float32, such as survey coordinates in millimetres."""
    return not cloud.is_floating_point() and cloud.is_cpu and bool((cloud.double().abs() > 2**24).any())


def batch_shape(pair: Pair, *others: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [tuple(cloud.shape[:-2]) for cloud in (pair.x, pair.y)] + list(others)
    shapes += [tuple(w.shape[:-1]) for w in pair[2:] if w is not None]
    if all(not shape or shape == shapes[0] for shape in shapes):
        return shapes[0]
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        raise BoswError(f"the batch shapes of x, y, directions and weights do not broadcast: {shapes}.") from None


def flat(values: Tensor, batch: tuple[int, ...], axes: int, shared: bool = False) -> Tensor:
    """With the batch as one axis. With ``shared``, values that all clouds share keep a batch of one."""
    if values.ndim == axes and (shared or not batch):
        return values[None]
    trailing = values.shape[-axes:]
    return values.expand(*batch, *trailing).reshape(math.prod(batch), *trailing)


def flattened(pair: Pair, batch: tuple[int, ...]) -> Pair:
    wx, wy = (None if w is None else flat(w, batch, 1, shared=True) for w in pair[2:])
    return Pair(flat(pair.x, batch, 2), flat(pair.y, batch, 2), wx, wy)
