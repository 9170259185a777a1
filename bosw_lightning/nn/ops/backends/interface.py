"""What every back end is given, and what it returns. A back end only computes: its input is checked and prepared.

A back end is a package with a :class:`Solver` module for each of ``OPERATIONS``.
"""

from typing import Any, NamedTuple, Protocol

from torch import Tensor


class SliceProblem(NamedTuple):
    """Transport along each direction. The solution is ``Slices``, with the gradients of ``(factors * costs).sum()``."""

    x: Tensor  # (B, n, d)
    y: Tensor  # (B, m, d)
    directions: Tensor  # (1 or B, L, d)
    x_weights: Tensor | None  # (1 or B, n), below 2. A point of weight 0 may hold NaN.
    y_weights: Tensor | None
    p: float = 2.0  # with infinity, a direction's cost is its largest gap, and there is no gradient
    factors: Tensor | None = None  # (B, L); None stands for 1 / L
    need_x: bool = False
    need_y: bool = False
    centre: Any = None  # (B, d) and
    unit: Any = None  # (B,): a frame for the clouds, which saves a back end the search for one


class NearestProblem(NamedTuple):
    """The solution is, for each point of x, the index of its nearest in y, (B, n); and the other way, (B, m)."""

    x: Tensor  # (B, n, d)
    y: Tensor  # (B, m, d)
    one_way: bool = False  # then only the first


class PatchProblem(NamedTuple):
    """The solution is one tensor of indices (B, centres, size): each centre's nearest points, the nearest first.

    The first centre is the point farthest from the origin, and each further one the farthest from all before it. So
    the order of the points does not matter.
    """

    clouds: Tensor  # (B, n, d) in float32
    centres: int
    size: int  # at most n


AnyProblem = SliceProblem | NearestProblem | PatchProblem
OPERATIONS: dict[type, str] = {SliceProblem: "slices", NearestProblem: "nearest", PatchProblem: "patches"}


class Solver(Protocol):
    def covers(self, problem: Any) -> bool: ...

    def solve(self, problem: Any) -> tuple[Tensor, ...]: ...
