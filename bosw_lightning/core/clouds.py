"""Checks the arrays and the lists of clouds that a caller gives."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .errors import BoswError


class NotFinite(BoswError):
    """A cloud with NaN or infinity. A loss answers it with NaN."""


class Pair(NamedTuple):
    """Two clouds or batches of one dimension, type and device: arrays, or tensors. Padding has a weight of 0."""

    x: Any
    y: Any
    x_weights: Any = None
    y_weights: Any = None


def is_tensor(values: object) -> bool:
    """Without importing torch: if that is not loaded, nothing is a tensor."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(values, torch.Tensor)


def require_dense(name: str, values: Any) -> None:
    is_sparse = values.layout != sys.modules["torch"].strided if is_tensor(values) else hasattr(values, "nnz")
    if is_sparse:
        raise BoswError(
            f"{name} is sparse, so its absent entries could mean 0, or a forbidden pair. Give a dense array, with "
            "infinity for the pairs that are forbidden."
        )


def real_array(name: str, values: Any) -> np.ndarray:
    """In float32 if it is, and else in float64."""
    require_dense(name, values)
    if is_tensor(values) and not values.is_complex():
        values = values.detach().cpu()
        values = (values if values.is_floating_point() and values.element_size() == 4 else values.double()).numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise BoswError(f"{name} must be an array of real numbers, with rows of one length.")
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def for_kernels(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Contiguous and writable, since Numba would compile each kernel anew for any other kind of array."""
    return np.array(array, dtype, order="C", copy=None if array.flags.writeable else True)


def _axes_of(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_axes_of(values[0]) if values else 0)
    return getattr(values, "ndim", 0)


def is_list_of(values: Any, axes: int = 2) -> bool:
    """Whether this is a list of clouds, or of other arrays with so many axes. A cloud as nested lists is not."""
    return isinstance(values, list | tuple) and _axes_of(values) == axes + 1


def clouds_in(name: str, values: Any, convert: Callable[[str, Any], Any] = real_array) -> tuple[list[Any], bool]:
    """The clouds of a batch (b, n, d), of a list of any sizes, or of one cloud; and whether it was just one."""
    if is_list_of(values):
        clouds = [convert(name, cloud) for cloud in values]
        is_one = False
    else:
        array = convert(name, values)
        if array.ndim not in (2, 3):
            raise BoswError(
                f"{name} must be a cloud (points, d), a batch of them or a list; its shape is {tuple(array.shape)}."
            )
        is_one = array.ndim == 2
        clouds = [array] if is_one else list(array)
    for number, cloud in enumerate(clouds):
        if cloud.ndim != 2 or 0 in cloud.shape or cloud.shape[1] != clouds[0].shape[1]:
            raise BoswError(
                f"{name}[{number}] has shape {tuple(cloud.shape)}, and {name}[0] has {tuple(clouds[0].shape)}. "
                "Each needs at least one point, and all need the same number of coordinates."
            )
    return clouds, is_one
