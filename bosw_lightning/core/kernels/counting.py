"""A counting sort."""

import numpy as np

from .jit import compiled


@compiled
def order_by_keys(keys: np.ndarray, count: int) -> np.ndarray:
    """The stable order of whole numbers under ``count``, in their own type."""
    starts = np.zeros(count + 1, np.int64)
    for key in keys:
        starts[key + 1] += 1
    for key in range(count):
        starts[key + 1] += starts[key]
    order = np.empty(len(keys), keys.dtype)
    for index in range(len(keys)):
        order[starts[keys[index]]] = index
        starts[keys[index]] += 1
    return order
