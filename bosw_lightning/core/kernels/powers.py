"""The cost of an arc between two points, from its squared length, for a vector of arcs at once."""

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined
from .vectors import power, sqrt

LEAST_COSTS = {4: 1e-18, 8: 1e-150}  # by the size of a float. Only for p = 1 and 2 can a cost be smaller.


class Power(NamedTuple):
    """A cost is ``(scale * length ** 2) ** (p / 2)``. Scaled squares are kept from ``least_square`` to its inverse."""

    p: float
    scale: float
    least_square: float

    @classmethod
    def of(cls, p: float, unit: float, dtype: Any) -> "Power":
        return cls(p, unit**-2, LEAST_COSTS[np.dtype(dtype).itemsize] ** (2 / p))


@inlined
def cost_of(squares: Any, cost: Power) -> Any:
    scaled = squares * cost.scale
    p = cost.p
    if p == 2:
        return scaled
    if p == 1:
        return sqrt(scaled)
    scaled = min(max(scaled, cost.least_square), 1 / cost.least_square)
    if p != int(p):
        return power(scaled, p / 2)
    costs = sqrt(scaled) if int(p) % 2 else scaled * 0 + 1
    halves = int(p) // 2
    while halves > 1:  # by repeated squaring
        if halves % 2:
            costs = costs * scaled
        scaled = scaled * scaled
        halves = halves // 2
    return costs * scaled
