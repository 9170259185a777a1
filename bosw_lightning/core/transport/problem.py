"""A transport problem between two clouds."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bosw_lightning.core.kernels.lengths import largest_size

from .point_costs import Cloud


@dataclass(frozen=True)
class Problem:
    """Move the share ``mass`` of the masses ``a`` on x onto the masses ``b`` on y, which are positive and have one sum.

    A unit of mass costs its distance to the power ``p``.
    """

    x: Cloud
    y: Cloud
    a: np.ndarray
    b: np.ndarray
    p: float = 1.0
    mass: float = 1.0

    @property
    def dim(self) -> int:
        return self.x.points.shape[1]

    @property
    def arcs(self) -> int:
        return len(self.a) * len(self.b)

    @cached_property
    def is_matching(self) -> bool:
        """Whether each point of x gets a point of y to itself."""
        return self.mass == 1 and len(self.a) == len(self.b) and not (np.ptp(self.a) or np.ptp(self.b))

    @cached_property
    def extent(self) -> float:
        """The largest coordinate, or 1. It is not finite if some coordinate is not."""
        return max(largest_size(cloud.points) for cloud in (self.x, self.y)) or 1.0

    @property
    def diameter(self) -> float:
        """No arc is longer."""
        return 2 * self.extent * math.sqrt(self.dim)

    def transposed(self) -> "Problem":
        return Problem(self.y, self.x, self.b, self.a, self.p, self.mass)


def with_spare(masses: np.ndarray, mass: float) -> np.ndarray:
    """And a last node for what the other side keeps, if only the share ``mass`` moves."""
    return masses if mass == 1 else np.append(masses, (1 - mass) * masses.sum())
