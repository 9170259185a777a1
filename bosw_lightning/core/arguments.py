"""The one check of the clouds, weights and lengths that a caller gives to a distance, for arrays and tensors alike."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .clouds import Pair, clouds_in, is_list_of, real_array
from .errors import BoswError, log, require_number


class Arrays:
    """What the check needs of NumPy, beyond what torch spells alike. ``nn/ops/clouds.py`` has the same for tensors."""

    xp: Any = np

    def of(self, name: str, values: Any) -> Any:
        is_whole = name.endswith("lengths")
        return np.asarray(values) if is_whole else real_array(name, values)

    def is_whole(self, values: Any) -> bool:
        return values.dtype.kind in "iu"

    def float_type(self, *clouds: Any) -> Any:
        return np.result_type(*clouds)

    def like(self, values: Any, cloud: Any, dtype: Any) -> Any:
        """Beside a cloud, in a type."""
        return values.astype(dtype, copy=False)

    def padded(self, parts: Sequence[Any]) -> Any:
        batch = np.zeros((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.result_type(*parts))
        for row, values in zip(batch, parts):
            row[: len(values)] = values
        return batch

    def can_read(self, values: Any) -> bool:
        """Whether a look at the values is possible, and costs no wait for a device."""
        return True

    def is_compiling(self) -> bool:
        return False


ARRAYS = Arrays()


@functools.cache
def _warn_once(message: str) -> None:
    log.warning(message)


def _warn_of_misread_axes(x: Any, y: Any) -> None:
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


def checked_cloud(arrays: Arrays, name: str, values: Any) -> tuple[Any, list[int] | None]:
    """(..., n, d). A list of clouds is padded, and comes with their sizes."""
    sizes = None
    if is_list_of(values):
        parts = clouds_in(name, values, arrays.of)[0]
        sizes = [len(cloud) for cloud in parts]
        cloud = arrays.padded(parts)
    else:
        cloud = arrays.of(name, values)
    if cloud.ndim < 2:
        raise BoswError(f"{name} must have shape (..., points, d); its shape is {tuple(cloud.shape)}.")
    if cloud.shape[-2] == 0 or cloud.shape[-1] == 0:
        raise BoswError(f"{name} is an empty cloud, of shape {tuple(cloud.shape)}. It needs at least one point.")
    return cloud, sizes


def real_points(arrays: Arrays, name: str, lengths: Any, sizes: list[int] | None, cloud: Any) -> Any:
    """(..., n): which points are no padding. None if all are."""
    size = cloud.shape[-2]
    if lengths is None and (sizes is None or min(sizes) == size):
        return None
    lengths = arrays.of(name, sizes if lengths is None else lengths)
    if tuple(lengths.shape) != tuple(cloud.shape[:-2]) or not arrays.is_whole(lengths):
        raise BoswError(f"{name} must be integers of shape {tuple(cloud.shape[:-2])}, one for each cloud.")
    if arrays.can_read(lengths) and not ((lengths >= 1) & (lengths <= size)).all():
        raise BoswError(
            f"{name} must be from 1 to the padded size, {size}; it holds {lengths.flatten().tolist()[:20]}."
        )
    return arrays.xp.arange(size, device=cloud.device) < arrays.like(lengths, cloud, lengths.dtype)[..., None]


def checked_weights(arrays: Arrays, name: str, weights: Any, is_real: Any, like: Any, size: int) -> Any:
    """Below 2, and scaled by a power of two so that whole numbers keep their exact ratios."""
    xp = arrays.xp
    if weights is None:
        return None if is_real is None else arrays.like(is_real, like, like.dtype)
    is_list = is_list_of(weights, 1)
    weights = arrays.padded([arrays.of(name, each) for each in weights]) if is_list else arrays.of(name, weights)
    if weights.ndim == 0 or weights.shape[-1] != size:
        raise BoswError(f"{name} has shape {tuple(weights.shape)}, where {size} points need a weight each.")
    dtype = xp.promote_types(arrays.float_type(weights), like.dtype)
    weights = arrays.like(weights, weights, dtype)
    if is_real is not None:
        weights = xp.where(is_real, arrays.like(weights, like, dtype), 0)
    largest = xp.amax(weights, -1)[..., None]
    if arrays.can_read(weights) and not ((weights >= 0).all() and ((largest > 0) & (largest < math.inf)).all()):
        raise BoswError(f"{name} must be finite and not negative, with some weight in every cloud.")
    unit = xp.exp2(xp.floor(xp.log2(largest))).clip(xp.finfo(dtype).tiny, xp.finfo(dtype).max)
    return arrays.like(weights / unit, like, dtype)


def checked_pair(
    arrays: Arrays,
    x: Any,
    y: Any,
    x_weights: Any = None,
    y_weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
) -> Pair:
    """The clouds are in float64 if either needs it, and otherwise in float32."""
    x, x_sizes = checked_cloud(arrays, "x", x)
    y, y_sizes = checked_cloud(arrays, "y", y)
    if not arrays.is_compiling():
        _warn_of_misread_axes(x, y)
    if x.shape[-1] != y.shape[-1]:
        raise BoswError(f"x has {x.shape[-1]} coordinates a point and y has {y.shape[-1]}. They must have the same.")
    if x.device != y.device:
        raise BoswError(f"x is on {x.device} and y is on {y.device}. Move them to one device.")
    dtype = arrays.float_type(x, y)
    x = arrays.like(x, x, dtype)
    y = arrays.like(y, y, dtype)
    x_real = real_points(arrays, "x_lengths", x_lengths, x_sizes, x)
    y_real = real_points(arrays, "y_lengths", y_lengths, y_sizes, y)
    return Pair(
        x,
        y,
        checked_weights(arrays, "x_weights", x_weights, x_real, x, x.shape[-2]),
        checked_weights(arrays, "y_weights", y_weights, y_real, y, y.shape[-2]),
    )


def checked_directions(arrays: Arrays, directions: Any, pair: Pair, p: float) -> Any:
    if not arrays.is_compiling():
        require_number("p", p, 1)
    directions = arrays.of("directions", directions)
    dim = pair.x.shape[-1]
    if directions.ndim < 2 or directions.shape[-1] != dim or directions.shape[-2] == 0:
        raise BoswError(f"directions must have shape (..., L, {dim}) with L >= 1, not {tuple(directions.shape)}.")
    return arrays.like(directions, pair.x, pair.x.dtype)


def batch_shape(pair: Pair, *others: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [tuple(cloud.shape[:-2]) for cloud in (pair.x, pair.y)] + list(others)
    shapes += [tuple(weights.shape[:-1]) for weights in pair[2:] if weights is not None]
    batch: tuple[int, ...] = ()
    for shape in shapes:
        if shape and shape != batch:
            both = list(zip((1,) * (len(shape) - len(batch)) + batch, (1,) * (len(batch) - len(shape)) + shape))
            if any(first != second and first != 1 and second != 1 for first, second in both):
                raise BoswError(f"the batch shapes of the arguments do not broadcast: {shapes}.")
            batch = tuple(second if first == 1 else first for first, second in both)
    return batch


def flat(values: Any, batch: tuple[int, ...], axes: int, shared: bool = False) -> Any:
    """With the batch as one axis. With ``shared``, values that all clouds share keep a batch of one."""
    if values.ndim == axes and (shared or not batch):
        return values[None]
    trailing = tuple(values.shape[-axes:])
    if tuple(values.shape[:-axes]) != batch:
        whole = (*batch, *trailing)
        values = np.broadcast_to(values, whole) if isinstance(values, np.ndarray) else values.expand(whole)
    return values if len(batch) == 1 else values.reshape(math.prod(batch), *trailing)


def flattened(pair: Pair, batch: tuple[int, ...]) -> Pair:
    x_weights, y_weights = (None if weights is None else flat(weights, batch, 1, shared=True) for weights in pair[2:])
    return Pair(flat(pair.x, batch, 2), flat(pair.y, batch, 2), x_weights, y_weights)


def pair_at(pair: Pair, number: int) -> Pair:
    """One of a flattened batch."""
    return Pair(*(None if values is None else values[number % len(values)] for values in pair))
