"""Makes a forest of a plan, which then has fewer arcs than nodes and costs no more."""

import numpy as np

from .jit import entry, inlined


@entry
def cancel_cycles(n: int, m: int, rows: np.ndarray, columns: np.ndarray, flows: np.ndarray, costs: np.ndarray) -> None:
    """Shift flow around each cycle of a plan, the cheaper way, until the arcs with a flow form a forest."""
    ends = np.empty((len(rows), 2), np.int32)
    first_end = np.full(n + m, -1, np.int32)  # each node's arcs, as a linked list
    next_end = np.empty(2 * len(rows), np.int32)
    for end in range(2 * len(rows)):
        node = n + columns[end // 2] if end % 2 else rows[end // 2]
        ends[end // 2, end % 2] = node
        next_end[end] = first_end[node]
        first_end[node] = end
    parent_arcs = np.full(n + m, -2, np.int32)  # -1 for a root
    is_spare = np.ones(len(rows), np.bool_)
    queue = np.empty(n + m, np.int32)
    for root in range(n + m):  # a forest by breadth, whose cycles are short
        head = 0
        tail = int(parent_arcs[root] == -2)
        queue[0] = root
        parent_arcs[root] = max(parent_arcs[root], -1)
        while head < tail:
            end = first_end[queue[head]]
            head += 1
            while end >= 0:
                child = ends[end // 2, 1 - end % 2]
                if parent_arcs[child] == -2:
                    parent_arcs[child] = end // 2
                    is_spare[end // 2] = False
                    queue[tail] = child
                    tail += 1
                end = next_end[end]
    paths = np.empty((2, n + m + 1), np.int32)
    marks = np.full((n + m, 2), -1, np.int32)  # the last arc whose cycle met a node, and at which step
    for arc in range(len(rows)):
        if is_spare[arc]:
            _cancel(arc, ends, parent_arcs, flows, costs, paths, marks)


@inlined
def _cancel(
    arc: int,
    ends: np.ndarray,
    parent_arcs: np.ndarray,
    flows: np.ndarray,
    costs: np.ndarray,
    paths: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Climb from both ends of an arc until they meet. The arc that is emptied leaves the forest."""
    steps: tuple = (0, 0)
    for side in range(2):
        paths[side, 0] = ends[arc, side]
        marks[ends[arc, side], 0] = arc
        marks[ends[arc, side], 1] = 0
    side = 0
    while True:
        side = 1 - side
        node = paths[side, steps[side]]
        if parent_arcs[node] < 0:
            continue
        parent = ends[parent_arcs[node], 0] + ends[parent_arcs[node], 1] - node
        step = steps[side] + 1
        paths[side, step] = parent
        has_met = marks[parent, 0] == arc
        other = np.int64(marks[parent, 1]) if has_met else steps[1 - side]
        steps = (other, step) if side else (step, other)
        if has_met:
            break
        marks[parent, 0] = arc
        marks[parent, 1] = step

    change = costs[arc]  # of the cost, for each unit more on the arc. Even steps of a path then carry less.
    for side in range(2):
        for step in range(steps[side]):
            change += costs[parent_arcs[paths[side, step]]] * (1 if step % 2 else -1)
    shrinking = int(change > 0)
    amount = flows[arc] if shrinking else np.inf
    emptied_side = emptied_step = -1
    for side in range(2):
        for step in range(shrinking, steps[side], 2):
            if flows[parent_arcs[paths[side, step]]] < amount:
                amount = flows[parent_arcs[paths[side, step]]]
                emptied_side = side
                emptied_step = step
    flows[arc] += -amount if shrinking else amount
    for side in range(2):
        for step in range(steps[side]):
            flows[parent_arcs[paths[side, step]]] += -amount if step % 2 == shrinking else amount
    for step in range(emptied_step, -1, -1):
        parent_arcs[paths[emptied_side, step]] = parent_arcs[paths[emptied_side, step - 1]] if step else arc
