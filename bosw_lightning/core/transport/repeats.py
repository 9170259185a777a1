"""Points that stand many times in a cloud are one point with a weight."""

from typing import NamedTuple

import numpy as np

from bosw_lightning.core.kernels.simplex import share_out

_MANY = 8  # copies of one point
_SHARE = 1 / 32  # of a cloud. Fewer repeated points slow nothing down.
_SHADOW_AXES = 4


class Repeats(NamedTuple):
    """``members[starts[k]:starts[k + 1]]`` are the copies of distinct point k."""

    members: np.ndarray
    starts: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        return self.members[self.starts]

    def summed(self, masses: np.ndarray) -> np.ndarray:
        return np.add.reduceat(masses[self.members], self.starts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each copy gets the value of its distinct point."""
        spread = np.empty(len(self.members))
        spread[self.members] = values.repeat(np.diff(self.starts, append=len(self.members)))
        return spread

    def shared_out(self, points: np.ndarray, flows: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, ...]:
        """The copies take their distinct point's pieces in turn. Returns each part's piece, copy and flow."""
        return share_out(points.argsort(kind="stable"), points, flows, self.members, self.starts, masses)


def has_many_repeats(cloud: np.ndarray) -> bool:
    shadows = np.sort(cloud[:, :_SHADOW_AXES] @ np.sqrt([1.0, 2, 3, 5])[: cloud.shape[1]])
    return int(np.count_nonzero(shadows[_MANY:] == shadows[:-_MANY])) > _SHARE * len(cloud)


def repeats_in(cloud: np.ndarray) -> Repeats:
    whole_rows = np.ascontiguousarray(cloud + 0.0).view(f"V{cloud[0].nbytes}")[:, 0]
    members = whole_rows.argsort(kind="stable")
    ordered = whole_rows[members]
    return Repeats(members, np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])))
