"""Sorts, for whichever processor Numba is told to compile."""

import numba
import numpy as np

from bosw_lightning.core.kernels.bitonic import BLOCK, sort_lanes

sort = numba.njit(lambda keys, n: sort_lanes(keys, n))
for n in (1, 17, 100, 513, 2500):
    keys = np.random.default_rng(n).integers(-1000, 1000, (n + BLOCK + 1, 16)).astype(np.int32)
    expected = np.sort(keys[:n], 0)
    sort(keys, n)
    np.testing.assert_array_equal(keys[:n], expected)
print("sorted")
