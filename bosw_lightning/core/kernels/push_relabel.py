"""One phase of cost scaling on a short list of arcs: push and relabel, with global updates (Goldberg and Tarjan).

An arc's *value* is its cost less its column's potential. Each row always sends all of its mass, along arcs whose value
is within ε of its best. A column with an *excess* lowers its potential until some row would rather go elsewhere, and
that row's mass moves on. Masses are whole numbers, so no flow is ever rounded.
"""

from typing import NamedTuple

import numpy as np

from .counting import order_by_keys
from .jit import entry, inlined

_HEAVY = 96  # arcs. A row with more is not searched anew each time, since it takes part in so many pushes.
_QUANTA = 4  # to an ε, in which a global update measures its paths
_ROUNDING = 1e-14
_NOWHERE = 2**31 - 1


class Network(NamedTuple):
    """Each arc is listed by its row, as an *out-arc*, and by its column, as an *in-arc*."""

    out_starts: np.ndarray  # (n + 1,)
    out_columns: np.ndarray
    out_costs: np.ndarray
    twins: np.ndarray  # each out-arc's place among the in-arcs
    in_starts: np.ndarray  # (m + 1,)
    in_rows: np.ndarray
    in_costs: np.ndarray
    flows: np.ndarray  # of the in-arcs
    thresholds: np.ndarray  # at least the potential under which an in-arc's row leaves; minus infinity without a flow
    floors: np.ndarray  # (n,): no out-arc has a lower value
    cursors: np.ndarray  # (n + m,): the arc at which a node's last search ended
    excess: np.ndarray  # (m,)
    potentials: np.ndarray  # (m,)


@entry
def distinct_arcs(n: int, m: int, rows: np.ndarray, columns: np.ndarray, flows: np.ndarray) -> tuple:
    """The arcs by row, with each only once. ``flows`` belong to the first ones, which are distinct."""
    order = order_by_keys(rows, n)
    last_row = np.full(m, -1, np.int32)
    kept_flows = np.zeros(len(rows))
    count = 0
    for slot in range(len(order)):
        arc = order[slot]
        if last_row[columns[arc]] != rows[arc]:
            last_row[columns[arc]] = rows[arc]
            order[count] = arc
            if arc < len(flows):
                kept_flows[count] = flows[arc]
            count += 1
    return order[:count], kept_flows[:count]


@entry
def _list_by_column(network: Network, rows: np.ndarray, flows: np.ndarray) -> None:
    next_slots = network.in_starts.copy()
    for arc in range(len(rows)):
        in_arc = next_slots[network.out_columns[arc]]
        next_slots[network.out_columns[arc]] += 1
        network.twins[arc] = in_arc
        network.in_rows[in_arc] = rows[arc]
        network.in_costs[in_arc] = network.out_costs[arc]
        network.flows[in_arc] = flows[arc]


def network_of(
    rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, flows: np.ndarray, n: int, potentials: np.ndarray
) -> Network:
    """From the arcs by row, which carry a whole plan."""
    m = len(potentials)
    out_starts, in_starts = (
        np.append(0, np.bincount(ends, minlength=k).cumsum()) for ends, k in ((rows, n), (columns, m))
    )
    twins, in_rows = (np.empty(len(rows), np.int32) for _ in range(2))
    in_costs, in_flows, thresholds = (np.empty(len(rows)) for _ in range(3))
    cursors = np.concatenate([out_starts[:-1], in_starts[:-1]])
    by_row = out_starts, columns, costs, twins
    by_column = in_starts, in_rows, in_costs, in_flows, thresholds
    network = Network(*by_row, *by_column, np.empty(n), cursors, np.zeros(m), potentials.copy())
    _list_by_column(network, rows, flows)
    return network


@inlined
def _value(network: Network, arc: int) -> float:
    return network.out_costs[np.uintp(arc)] - network.potentials[np.uint32(network.out_columns[np.uintp(arc)])]


@inlined
def _best_two(network: Network, row: int, shunned: int) -> tuple:
    """A row's best out-arc to any column but one, its value, and the second best value."""
    best_arc = -1
    best = second = np.inf
    for arc in range(network.out_starts[np.uintp(row)], network.out_starts[np.uintp(row + 1)]):
        value = np.inf if network.out_columns[np.uintp(arc)] == shunned else _value(network, arc)
        second = min(second, max(best, value))
        best_arc = arc if value < best else best_arc
        best = min(best, value)
    return best_arc, best, second


@inlined
def _alternative(network: Network, row: int, column: int, epsilon: float) -> tuple:
    """As ``_best_two``. For a heavy row, the arc is only nearly the best, and the values are bounds."""
    last = network.out_starts[np.uintp(row + 1)]
    if last - network.out_starts[np.uintp(row)] <= _HEAVY:
        return _best_two(network, row, column)
    floor = network.floors[row]
    for arc in range(network.cursors[row], last):
        if _value(network, arc) <= floor + epsilon / 4 and network.out_columns[arc] != column:
            network.cursors[row] = arc
            return arc, floor, floor
    arc, best, second = _best_two(network, row, column)
    network.floors[row] = _best_two(network, row, -1)[1]
    network.cursors[row] = network.out_starts[row]
    return arc, best, second


@entry
def begin_phase(network: Network, epsilon: float) -> None:
    """Move each flow that is more than ε too dear to its row's best column."""
    for row in range(len(network.floors)):
        best_arc, best, second = _best_two(network, row, -1)
        network.floors[row] = best
        wanted = network.twins[best_arc]
        for arc in range(network.out_starts[row], network.out_starts[row + 1]):
            twin = network.twins[arc]
            flow = network.flows[twin]
            if flow and _value(network, arc) > best + epsilon:
                network.flows[twin] = 0
                network.flows[wanted] += flow
                network.excess[network.out_columns[arc]] -= flow
                network.excess[network.out_columns[best_arc]] += flow
            network.thresholds[twin] = network.out_costs[arc] - best if network.flows[twin] else -np.inf
        if network.flows[wanted]:
            network.thresholds[wanted] = network.out_costs[best_arc] - second


@inlined
def _discharge(network: Network, column: int, epsilon: float, queue: np.ndarray, tail: int) -> tuple:
    """Push a column's excess away. Returns the new end of the queue, and the number of searches that it took."""
    first = network.in_starts[np.uintp(column)]
    last = network.in_starts[np.uintp(column + 1)]
    thresholds = network.thresholds
    potential = network.potentials[np.uintp(column)]
    excess = network.excess[np.uintp(column)]
    is_heavy = last - first > _HEAVY
    arc = network.cursors[len(network.floors) + column] if is_heavy else first
    searches = 0
    while excess > 0:
        while is_heavy and arc < last and not thresholds[np.uintp(arc)] > potential + epsilon / 2:
            arc += 1
        if not is_heavy or arc == last:
            highest = -np.inf
            for other in range(first, last):
                arc = other if thresholds[np.uintp(other)] > highest else arc
                highest = max(highest, thresholds[np.uintp(other)])
            if not highest > potential + epsilon / 2:
                potential = highest - max(epsilon, _ROUNDING * abs(highest))
            if is_heavy:
                arc = first
                searches += (last - first) // _HEAVY
                continue
        searches += 1
        in_arc = np.uintp(arc)
        way_out, best, second = _alternative(network, network.in_rows[in_arc], column, epsilon)
        thresholds[in_arc] = network.in_costs[in_arc] - best
        if not thresholds[in_arc] > potential + epsilon / 2:
            continue
        amount = min(excess, network.flows[in_arc])
        excess -= amount
        network.flows[in_arc] -= amount
        if not network.flows[in_arc]:
            thresholds[in_arc] = -np.inf
        twin = np.uint32(network.twins[np.uintp(way_out)])
        network.flows[twin] += amount
        thresholds[twin] = network.out_costs[np.uintp(way_out)] - min(second, network.in_costs[in_arc] - potential)
        receiver = np.uint32(network.out_columns[np.uintp(way_out)])
        before = network.excess[receiver]
        network.excess[receiver] = before + amount
        queue[np.uintp(tail)] = receiver
        tail += (before <= 0) & (before + amount > 0)
        tail = 0 if tail == len(queue) else tail
    network.potentials[np.uintp(column)] = potential
    network.excess[np.uintp(column)] = 0
    if is_heavy:
        network.cursors[len(network.floors) + column] = arc
    return tail, searches


@entry
def push(network: Network, epsilon: float, most: int) -> bool:
    """Discharge the columns, first in, first out, for so many searches. Returns whether no excess is left."""
    queue = np.empty(len(network.excess) + 1, np.int32)
    head = tail = 0
    for column in range(len(network.excess)):
        queue[tail] = column
        tail += network.excess[column] > 0
    while head != tail and most > 0:
        tail, searches = _discharge(network, queue[head], epsilon, queue, tail)
        most -= searches
        head = head + 1 if head + 1 < len(queue) else 0
    return head == tail


@inlined
def _enqueue(buckets: np.ndarray, links: np.ndarray, labels: np.ndarray, node: int, label: int) -> None:
    """Move a node to the bucket of a lower label. ``links`` has the next and the previous node of each."""
    if labels[node] != _NOWHERE:
        following = links[node, 0]
        preceding = links[node, 1]
        links[following, 1] = preceding
        if preceding < 0:
            buckets[labels[node]] = following
        else:
            links[preceding, 0] = following
    labels[node] = label
    links[node, 0] = buckets[label]
    links[node, 1] = -1
    links[buckets[label], 1] = node
    buckets[label] = node


@entry
def update_globally(network: Network, epsilon: float) -> None:
    """Lower each column's potential by its distance from a column that lacks mass, found with Dial's buckets.

    Every excess then has a path along which it can be pushed at once.
    """
    n = len(network.floors)
    m = len(network.excess)
    per_quantum = _QUANTA / epsilon
    buckets = np.full(n + m + 1024, -1, np.int32)
    links = np.empty((n + m + 1, 2), np.int32)  # the last row stands for no node
    labels = np.full(n + m, _NOWHERE, np.int32)
    for row in range(n):
        network.floors[row] = _best_two(network, row, -1)[1]
    waiting = 0
    for column in range(m):
        waiting += network.excess[column] > 0
        if network.excess[column] < 0:
            _enqueue(buckets, links, labels, n + column, 0)
    label = 0
    while waiting and label < len(buckets) - 1:
        node = buckets[label]
        if node < 0:
            label += 1
            continue
        buckets[label] = links[node, 0]
        links[links[node, 0], 1] = -1
        if node >= n:
            column = node - n
            waiting -= network.excess[column] > 0
            for arc in range(network.in_starts[column], network.in_starts[column + 1]):
                sender = np.uint32(network.in_rows[np.uintp(arc)])
                length = network.in_costs[np.uintp(arc)] - network.potentials[column] - network.floors[sender]
                reached = label + int(min(max(length * per_quantum, 0.0), 2e9))
                if reached < min(labels[sender], len(buckets)):
                    _enqueue(buckets, links, labels, np.int64(sender), reached)
        else:
            for arc in range(network.out_starts[node], network.out_starts[node + 1]):
                if network.flows[np.uint32(network.twins[np.uintp(arc)])]:
                    other = n + network.out_columns[np.uintp(arc)]
                    reached = label + int(max((network.floors[node] + epsilon - _value(network, arc)) * per_quantum, 0))
                    if reached < min(labels[other], len(buckets)):
                        _enqueue(buckets, links, labels, other, reached)
    for column in range(m):
        network.potentials[column] -= min(labels[n + column], label) / per_quantum


@entry
def arcs_within(network: Network, margin: float) -> np.ndarray:
    """Which out-arcs have a value that is within a margin of their row's best."""
    is_near = np.empty(len(network.out_costs), np.bool_)
    for row in range(len(network.floors)):
        limit = _best_two(network, row, -1)[1] + margin
        for arc in range(network.out_starts[row], network.out_starts[row + 1]):
            is_near[arc] = _value(network, arc) <= limit
    return is_near
