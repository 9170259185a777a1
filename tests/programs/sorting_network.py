"""Sorts both kinds of key, for whichever processor Numba is told to compile."""

import numba
import numpy as np

from bosw_lightning.core.kernels.bitonic import BLOCK, LAST, LAST_INTEGER, sort_lanes

sort = numba.njit(lambda keys, n, padding: sort_lanes(keys, n, padding))
for dtype, lanes, padding in [(np.float64, 8, LAST), (np.int32, 16, LAST_INTEGER)]:
    for n in (1, 17, 100, 513, 2500):
        keys = np.random.default_rng(n).integers(-1000, 1000, (n + BLOCK + 1, lanes)).astype(dtype)
        expected = np.sort(keys[:n], 0)
        sort(keys, n, padding)
        np.testing.assert_array_equal(keys[:n], expected)
print("sorted")
