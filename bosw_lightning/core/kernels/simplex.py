"""The network simplex, on a list of arcs. docs/method.md explains it.

Rows are the nodes from 0, and columns the nodes after them. A plan is a spanning tree: each node but the root has a
parent of the other kind, with the ``flow`` and the ``cost`` of that arc. Each node has a ``potential``, such that in
the tree a row's potential is the cost plus the column's. An arc that costs less than that makes the plan cheaper, and a
*pivot* swaps it into the tree.

The nodes form a ring in preorder, so a subtree is the stretch of the ring from its root to its ``LAST`` node.
"""

import numpy as np

from .counting import order_by_keys
from .jit import compiled, entry, inlined

PARENT, SIZE, NEXT, PREVIOUS, LAST = range(5)  # the rows of a tree's ``links``
FLOW, COST, POTENTIAL = range(3)  # the rows of its ``values``

_NUDGE = 2.0**-43  # each flow grows by up to this share of its nodes' mass, so that no pivot moves nothing
_GOLDEN_RATIO = 0.6180339887498949
_KEYS = 512
_ROUNDED_UP = 1 + 2.0**-48  # a cost is raised by so much when it is tested, so that rounding alone causes no pivot


@entry
def roughly_best_first(
    rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, f: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """The order of arcs by their cost less both potentials, to within a quarter of that."""
    keys = np.empty(len(rows), np.int64)
    for arc in range(len(rows)):
        excess = min(max(costs[arc] - f[rows[arc]] - g[columns[arc]], 0.0), 1.0)
        keys[arc] = np.float32(excess).view(np.int32) >> 21 & (_KEYS - 1)  # the exponent, and two more bits
    return order_by_keys(keys, _KEYS)


@entry
def candidate_arcs(
    of_rows: np.ndarray, of_columns: np.ndarray, more_rows: np.ndarray, more_columns: np.ndarray
) -> tuple:
    """The rows and columns of: each row's columns, each column's rows that are not among those, and some more."""
    rows = np.empty(of_rows.size + of_columns.size + len(more_rows), np.int64)
    columns = np.empty(len(rows), np.int64)
    count = 0
    for row in range(len(of_rows)):
        for column in of_rows[row]:
            rows[count] = row
            columns[count] = column
            count += 1
    for column in range(len(of_columns)):
        for row in of_columns[column]:
            is_new = True
            for rank in range(of_rows.shape[1]):
                is_new &= of_rows[row, rank] != column
            rows[count] = row
            columns[count] = column
            count += is_new
    for arc in range(len(more_rows)):
        rows[count] = more_rows[arc]
        columns[count] = more_columns[arc]
        count += 1
    return rows[:count], columns[:count]


@entry
def mixed_in(ends: np.ndarray, costs: np.ndarray, rows: np.ndarray, columns: np.ndarray, more: np.ndarray) -> tuple:
    """The list with further arcs, each in a scattered place, so that every block is a sample of the whole."""
    all_ends = np.empty((len(ends) + len(rows), 2), np.uint32)
    all_costs = np.empty(len(all_ends))
    for arc in range(len(ends)):
        all_ends[arc, 0] = ends[arc, 0]
        all_ends[arc, 1] = ends[arc, 1]
        all_costs[arc] = costs[arc]
    for new in range(len(rows)):
        arc = len(ends) + new
        slot = ((arc * arc * 2654435761 >> 16 & 0xFFFFFF) * arc) >> 24
        all_ends[arc, 0] = all_ends[slot, 0]
        all_ends[arc, 1] = all_ends[slot, 1]
        all_costs[arc] = all_costs[slot]
        all_ends[slot, 0] = rows[new]
        all_ends[slot, 1] = columns[new]
        all_costs[slot] = more[new]
    return all_ends, all_costs


@entry
def fill_greedily(rows: np.ndarray, columns: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Each arc in turn gets all that it can. Returns their flows, and leaves the rest in supply and demand."""
    flows = np.empty(len(rows))
    for arc in range(len(rows)):
        flow = min(supply[rows[arc]], demand[columns[arc]])
        supply[rows[arc]] -= flow
        demand[columns[arc]] -= flow
        flows[arc] = flow
    return flows


@entry
def share_out(
    order: np.ndarray,
    points: np.ndarray,
    flows: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    masses: np.ndarray,
) -> tuple:
    """Fill the members of each point, one after another, from its arcs. ``order`` sorts the arcs by their point."""
    parts = np.empty((2, len(order) + len(members)), np.int64)
    part_flows = np.empty(parts.shape[1])
    room = masses.copy()
    count = member = 0
    for arc in order:
        point = points[arc]
        member = max(member, starts[point])
        last = (starts[point + 1] if point + 1 < len(starts) else len(members)) - 1
        left = flows[arc]
        while left > 0:
            flow = left if member == last else min(left, room[members[member]])
            parts[0, count] = arc
            parts[1, count] = members[member]
            part_flows[count] = flow
            count += 1
            left -= flow
            room[members[member]] -= flow
            member += room[members[member]] <= 0 and member < last
    return parts[0, :count], parts[1, :count], part_flows[:count]


@inlined
def _leader(leaders: np.ndarray, node: int) -> int:
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return node


@inlined
def _join(leaders: np.ndarray, ends: np.ndarray, edges: int, row: int, column: int) -> int:
    """Add an edge, unless its nodes are connected. Returns the number of edges."""
    first = _leader(leaders, row)
    second = _leader(leaders, column)
    if first == second:
        return edges
    leaders[first] = second
    ends[2 * edges] = row
    ends[2 * edges + 1] = column
    return edges + 1


@compiled
def _spanning_edges(rows: np.ndarray, columns: np.ndarray, flows: np.ndarray, n: int, nodes: int) -> tuple:
    """The arcs with a flow; then the first of the others that connect them; then any that do."""
    leaders = np.arange(nodes)
    ends = np.empty(2 * nodes, np.int64)
    edge_flows = np.zeros(nodes)
    edges = np.int64(0)
    for arc in range(len(rows)):
        if flows[arc] > 0:
            edge_flows[edges] = flows[arc]
            edges = _join(leaders, ends, edges, rows[arc], n + columns[arc])
    for arc in range(len(rows)):
        if edges < nodes - 1:
            edges = _join(leaders, ends, edges, rows[arc], n + columns[arc])
    for node in range(nodes):
        edges = _join(leaders, ends, edges, node if node < n else 0, max(node, n))
    return ends, edge_flows


@entry
def first_tree(
    rows: np.ndarray, columns: np.ndarray, flows: np.ndarray, masses: np.ndarray, n: int, root: int
) -> tuple:
    """The links and values of a tree that carries these flows. Its costs and potentials are still to be set."""
    nodes = len(masses)
    ends, edge_flows = _spanning_edges(rows, columns, flows, n, nodes)
    first_end = np.full(nodes, -1)  # each node's edges, as a linked list
    next_end = np.empty(2 * nodes, np.int64)
    for end in range(2 * nodes - 2):
        next_end[end] = first_end[ends[end]]
        first_end[ends[end]] = end

    links = np.empty((5, nodes), np.uint32)
    values = np.zeros((3, nodes))
    links[PARENT, root] = root
    node = latest = root
    links[SIZE, root] = 1
    while node != root or first_end[root] >= 0:
        end = first_end[node]
        if end < 0:
            links[LAST, node] = latest
            links[SIZE, links[PARENT, node]] += links[SIZE, node]
            node = np.int64(links[PARENT, node])  # type: ignore[assignment]
            continue
        first_end[node] = next_end[end]
        child = ends[end ^ 1]
        if child == links[PARENT, node]:
            continue
        nudge = _NUDGE * min(masses[node], masses[child]) * (1 + child * _GOLDEN_RATIO % 1) / 2
        values[FLOW, child] = edge_flows[end // 2] + nudge
        links[PARENT, child] = node
        links[SIZE, child] = 1
        _link(links, latest, child)
        node = latest = child
    links[LAST, root] = latest
    _link(links, latest, root)
    return links, values


@inlined
def _link(links: np.ndarray, first: int, second: int) -> None:
    links[NEXT, np.uintp(first)] = second
    links[PREVIOUS, np.uintp(second)] = first


@entry
def settle(links: np.ndarray, values: np.ndarray, masses: np.ndarray, n: int, root: int) -> tuple:
    """Work the potentials out afresh. Returns each node's row, column and flow, for the masses without their nudges."""
    nodes = len(masses)
    rows = np.zeros(nodes, np.int64)
    columns = np.zeros(nodes, np.int64)
    values[POTENTIAL, root] = 0
    node = links[NEXT, root]
    while node != root:
        parent = links[PARENT, node]
        sign = 1 if node < n else -1
        values[POTENTIAL, node] = values[POTENTIAL, parent] + sign * values[COST, node]
        rows[node] = min(node, parent)
        columns[node] = max(node, parent) - n
        node = links[NEXT, node]

    flows = masses.copy()
    node = links[PREVIOUS, root]
    while node != root:
        flows[links[PARENT, node]] -= flows[node]
        node = links[PREVIOUS, node]
    flows[root] = 0
    return rows, columns, flows


@inlined
def _find_cycle(links: np.ndarray, row: int, column: int, paths: np.ndarray) -> tuple:
    """Fill ``paths`` with the way up from the row and from the column, to just below where they meet."""
    first = np.uint32(row)
    second = np.uint32(column)
    first_steps = second_steps = 0
    while first != second:
        paths[0, np.uintp(first_steps)] = first
        paths[1, np.uintp(second_steps)] = second
        first_size = links[SIZE, first]
        second_size = links[SIZE, second]
        first_parent = links[PARENT, first]
        second_parent = links[PARENT, second]
        first_steps += first_size <= second_size
        second_steps += second_size <= first_size
        first = first_parent if first_size <= second_size else first
        second = second_parent if second_size <= first_size else second
    return first_steps, second_steps


@inlined
def _bottleneck(values: np.ndarray, paths: np.ndarray, side: int, steps: int) -> tuple:
    """Every second flow on a way up shrinks. Returns the smallest of those, and its step."""
    smallest = np.inf
    blocking = 0
    for step in range(0, steps, 2):
        flow = values[FLOW, paths[side, np.uintp(step)]]
        blocking = step if flow < smallest else blocking
        smallest = min(flow, smallest)
    return smallest, blocking


@inlined
def _push(values: np.ndarray, paths: np.ndarray, side: int, steps: int, amount: float) -> None:
    for step in range(steps):
        amount = -amount
        values[FLOW, paths[side, np.uintp(step)]] += amount


@inlined
def _shift_potentials(links: np.ndarray, values: np.ndarray, top: int, shift: float) -> None:
    """Of a subtree; or the other way, of all other nodes, if those are fewer. It works from both ends at once."""
    count = np.int64(links[SIZE, top])
    forward = np.uint32(top)
    backward = links[LAST, top]
    if 2 * count > links.shape[1]:
        count = links.shape[1] - count
        shift = -shift
        forward = links[NEXT, backward]
        backward = links[PREVIOUS, top]
    for _ in range(count // 2):
        values[POTENTIAL, forward] += shift
        values[POTENTIAL, backward] += shift
        forward = links[NEXT, forward]
        backward = links[PREVIOUS, backward]
    if count % 2:
        values[POTENTIAL, forward] += shift


@inlined
def _replace_last(links: np.ndarray, node: int, old: int, new: int) -> None:
    """For a node and its ancestors, as far as their subtrees end with ``old``."""
    while links[LAST, np.uintp(node)] == old and old != new:
        links[LAST, np.uintp(node)] = new
        node = np.int64(links[PARENT, np.uintp(node)])  # type: ignore[assignment]


@inlined
def _rehang(links: np.ndarray, path: np.ndarray, length: int, new_parent: int) -> None:
    """Cut off the subtree of a path's top, and hang it under ``new_parent`` by the path's foot.

    In the new preorder, the foot's subtree comes first. Each higher node of the path then adds what else it held: the
    stretch before its child on the path, and the stretch after.
    """
    foot = path[0]
    top = path[length - 1]
    size = links[SIZE, top]
    before = links[PREVIOUS, top]
    _link(links, before, links[NEXT, links[LAST, top]])
    _replace_last(links, np.int64(links[PARENT, top]), links[LAST, top], before)

    end = links[LAST, foot]
    before_child = links[PREVIOUS, foot]
    after_child = links[NEXT, end]
    for step in range(1, length):
        node = path[np.uintp(step)]
        child = path[np.uintp(step - 1)]
        before_node = links[PREVIOUS, node]
        _link(links, end, node)
        end = before_child
        if links[LAST, node] != links[LAST, child]:
            _link(links, end, after_child)
            end = links[LAST, node]
            after_child = links[NEXT, end]
        before_child = before_node

    for step in range(length - 1, 0, -1):
        node = path[np.uintp(step)]
        child = path[np.uintp(step - 1)]
        links[PARENT, node] = child
        links[SIZE, node] = size - links[SIZE, child]
        links[LAST, node] = end
    links[PARENT, foot] = new_parent
    links[SIZE, foot] = size
    links[LAST, foot] = end
    _link(links, end, links[NEXT, new_parent])
    _link(links, new_parent, foot)
    _replace_last(links, new_parent, new_parent, end)


@inlined
def _pivot(links: np.ndarray, values: np.ndarray, paths: np.ndarray, row: int, column: int, cost: float) -> None:
    steps = _find_cycle(links, row, column, paths)
    row_amount, row_step = _bottleneck(values, paths, 0, steps[0])
    column_amount, column_step = _bottleneck(values, paths, 1, steps[1])
    amount = min(row_amount, column_amount)
    _push(values, paths, 0, steps[0], amount)
    _push(values, paths, 1, steps[1], amount)

    side = 0 if row_amount <= column_amount else 1  # on which the arc lies that leaves the tree
    length = 1 + (column_step if side else row_step)
    path = paths[side]
    top = path[length - 1]
    reduced_cost = cost - values[POTENTIAL, row] + values[POTENTIAL, column]
    _shift_potentials(links, values, top, -reduced_cost if side else reduced_cost)

    size = links[SIZE, top]
    for step in range(length, steps[side]):
        links[SIZE, path[np.uintp(step)]] -= size
    for step in range(steps[1 - side]):
        links[SIZE, paths[1 - side, np.uintp(step)]] += size
    for step in range(length - 1, 0, -1):
        values[FLOW, path[np.uintp(step)]] = values[FLOW, path[np.uintp(step - 1)]]
        values[COST, path[np.uintp(step)]] = values[COST, path[np.uintp(step - 1)]]
    values[FLOW, path[0]] = amount
    values[COST, path[0]] = cost
    _rehang(links, path, length, row if side else column)


@entry
def improve(
    links: np.ndarray, values: np.ndarray, ends: np.ndarray, costs: np.ndarray, margin: float, block: int, most: int
) -> int:
    """Pivot on the best arc of each block of the list, until none gains ``margin``, or ``most`` times.

    ``ends`` (arcs, 2) are the nodes of the listed arcs. Returns the number of pivots.
    """
    paths = np.empty((2, links.shape[1]), np.uint32)
    potentials = values[POTENTIAL]
    pivots = idle = first = 0
    while idle < len(costs) and pivots < most:
        last = min(first + block, len(costs))
        best = -1
        lowest = -margin
        for arc in range(first, last):
            index = np.uintp(arc)
            reduced_cost = costs[index] * _ROUNDED_UP - potentials[ends[index, 0]] + potentials[ends[index, 1]]
            if reduced_cost < lowest:
                lowest = reduced_cost
                best = arc
        idle += last - first
        first = last % len(costs)
        if best >= 0:
            _pivot(links, values, paths, np.int64(ends[best, 0]), np.int64(ends[best, 1]), costs[best])
            pivots += 1
            idle = 0
    return pivots
