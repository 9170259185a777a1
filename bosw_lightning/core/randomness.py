"""Seeded random numbers, in streams that a user's data cannot share.

Users draw data after ``manual_seed(0)`` or from ``default_rng(0)``. Directions made of the very same numbers would lie
along their points, and bias an estimate.
"""

import numpy as np

_APART = 0x626F7377


def stream(seed: int, *key: int) -> np.random.Generator:
    """NumPy ignores zeros at the end of a key, so such a key alone would give the plain seed's stream."""
    return np.random.default_rng((seed, *key) if any(key) else (seed, *key, _APART))


def thinned(cloud: np.ndarray, most: int) -> np.ndarray:
    """At most so many of a cloud's points, and always the same ones. Stored runs depend on which."""
    return cloud if len(cloud) <= most else cloud[np.random.default_rng(0).choice(len(cloud), most, replace=False)]
