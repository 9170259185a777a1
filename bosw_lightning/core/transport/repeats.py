"""Points that stand many times in a cloud are one point with a weight."""

from typing import NamedTuple

import numpy as np

from bosw_lightning.core.kernels.simplex import share_out

from .solution import Arcs

_MANY = 8  # copies of one point
_SHARE = 1 / 32  # of a cloud. Fewer repeated points slow nothing down.
_SHADOW_AXES = 4


class Groups(NamedTuple):
    """``members[starts[k]:starts[k + 1]]`` are the nodes that one node of a smaller problem stands for."""

    members: np.ndarray
    starts: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        return self.members[self.starts]

    def summed(self, masses: np.ndarray) -> np.ndarray:
        return np.add.reduceat(masses[self.members], self.starts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each member gets the value of its group."""
        spread = np.empty(len(self.members))
        spread[self.members] = values.repeat(np.diff(self.starts, append=len(self.members)))
        return spread

    def filled(self, groups: np.ndarray, flows: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, ...]:
        """The members take their group's arcs in turn. Returns each part's arc, member and flow."""
        groups = groups.astype(np.int64, copy=False)
        return share_out(groups.argsort(kind="stable"), groups, flows, self.members, self.starts, masses)


def shared_out(plan: Arcs, rows: Groups, columns: Groups, a: np.ndarray, b: np.ndarray) -> Arcs:
    """From a plan between groups, to one between their members."""
    arcs, row_members, flows = rows.filled(plan.rows, plan.mass, a)
    arcs, column_members, flows = columns.filled(plan.columns[arcs], flows, b)
    return Arcs(row_members[arcs], column_members, flows)


def has_many_repeats(cloud: np.ndarray) -> bool:
    shadows = np.sort(cloud[:, :_SHADOW_AXES] @ np.sqrt([1.0, 2, 3, 5])[: cloud.shape[1]])
    return int(np.count_nonzero(shadows[_MANY:] == shadows[:-_MANY])) > _SHARE * len(cloud)


def repeats_in(cloud: np.ndarray) -> Groups:
    whole_rows = np.ascontiguousarray(cloud + 0.0).view(f"V{cloud[0].nbytes}")[:, 0]
    members = whole_rows.argsort(kind="stable")
    ordered = whole_rows[members]
    return Groups(members, np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])))
