"""What every back end is given, and what it returns. A back end only computes: its input is checked and prepared."""

from typing import NamedTuple, Protocol

from torch import Tensor


class Problem(NamedTuple):
    """Transport along each direction, between the clouds ``(x - centre) / unit`` and ``(y - centre) / unit``."""

    x: Tensor  # (B, n, d)
    y: Tensor  # (B, m, d)
    directions: Tensor  # (1 or B, L, d)
    x_weights: Tensor | None  # (1 or B, n), below 2. A point of weight 0 may hold NaN.
    y_weights: Tensor | None
    centre: Tensor  # (B, d)
    unit: Tensor  # (B,)
    p: float  # with infinity, a direction's cost is its largest gap, and there is no gradient
    factors: Tensor | None  # (B, L); None stands for 1 / L
    need_x: bool
    need_y: bool


class Solution(NamedTuple):
    """The gradients are those of ``(factors * costs).sum()`` in the scaled clouds.

    One that is not needed has no rows.
    """

    costs: Tensor  # (B, L), in float64 where the device has it
    x_gradient: Tensor  # (B, n, d)
    y_gradient: Tensor  # (B, m, d)


class Backend(Protocol):
    def covers(self, problem: Problem) -> bool: ...

    def solve(self, problem: Problem) -> Solution: ...
