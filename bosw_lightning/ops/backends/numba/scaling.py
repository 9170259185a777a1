"""The centre and unit that ``ops/scaling.py`` defines, for float32 clouds without weights, in one call.

In torch these take twenty small operations, which cost a quarter as much as the sorting for one pair of clouds.
"""

import numpy as np
import torch
from torch import Tensor

from .general import largest_bits
from .jit import entry
from .slices import array_of


@entry
def measure(x: np.ndarray, y: np.ndarray, probes: np.ndarray, centres: np.ndarray, exponents: np.ndarray) -> None:
    ordered, middles = np.empty(len(probes) - 3, np.float32), np.empty(y.shape[2], np.float32)
    for b in range(len(y)):
        bits = max(largest_bits(x[b]), largest_bits(y[b]))
        exponents[b], spread = bits & 0x7F800000, np.float32(0)
        for k in range(y.shape[2]):
            for i in range(len(ordered)):  # an insertion sort without branches
                value = y[b, probes[3 + i], k]
                for j in range(i):
                    ordered[j], value = min(ordered[j], value), max(ordered[j], value)
                ordered[i] = value
            middles[k], spread = ordered[7], max(spread, min(ordered[7] - ordered[3], ordered[11] - ordered[7]))
        for k in range(y.shape[2]):
            u, v, w = y[b, probes[0], k], y[b, probes[1], k], y[b, probes[2], k]
            centres[b, k] = min(
                max(max(min(u, v), min(max(u, v), w)), middles[k] - 16 * spread), middles[k] + 16 * spread
            )


def centre_and_unit(x: Tensor, y: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    centres, units = np.empty((y.shape[0], y.shape[2]), np.float32), np.empty(y.shape[0], np.float32)
    measure(array_of(x), array_of(y), probes.numpy(), centres, units.view(np.int32))
    return torch.from_numpy(centres), torch.from_numpy(units)
