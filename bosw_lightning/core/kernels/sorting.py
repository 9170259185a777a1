"""Sorts each lane of a tile of floats (n, WIDTH) exactly, on a network that sorts 32-bit integers.

Where nobody asks which point has which rank, a float32's own bits are its key. Otherwise the key is a coarse value with
the point's index, and the few neighbours that this leaves in the wrong order are put right by insertion. Where tight
clusters leave too many, the values are sorted by one group of their bits after another.
"""

from typing import Any, NamedTuple

import numpy as np

from .bitonic import LAST, sort_lanes
from .jit import inlined, part
from .vectors import WIDTH, bits_of, by_lane, converted, filled, load, magnitude, reinterpreted, store, where

_INSERTIONS_PER_ROW = 24  # past this, sorting by the bits is cheaper
_SPARE_INSERTIONS = 512


class Tile(NamedTuple):
    """Each array is (rows, WIDTH), with room for the network's padding."""

    values: np.ndarray  # by point
    ordered: np.ndarray  # by rank
    points: np.ndarray  # int32: the point at each rank
    narrow: np.ndarray  # float32, of which only the type counts


@inlined
def _as_key(bits: Any) -> Any:
    """Makes the bits of floats sort as integers. It is its own inverse."""
    return bits ^ ((bits >> 31) & LAST)


@inlined
def _median(a: Any, b: Any, c: Any) -> Any:
    return max(min(a, b), min(max(a, b), c))


@part
def sort_values(tile: Tile, n: int) -> None:
    """For float32. It fills in only ``ordered``."""
    for row in range(n):
        store(tile.points, row, _as_key(reinterpreted(converted(load(tile.values, row), tile.narrow), tile.points)))
    sort_lanes(tile.points, n)
    for row in range(n):
        store(tile.ordered, row, converted(reinterpreted(_as_key(load(tile.points, row)), tile.narrow), tile.ordered))


@inlined
def _index_mask(n: int) -> int:
    mask = 1
    while mask < n - 1:
        mask = 2 * mask + 1
    return mask


@part
def sort_by_coarse_keys(tile: Tile, n: int) -> bool:
    """False if it gives up. The keys are finest around the middle, so outliers do not crowd the others together."""
    values = tile.values
    ordered = tile.ordered
    points = tile.points
    mask = _index_mask(n)
    middle = spread = filled(values, 0)
    for probe in range(3):
        a = load(values, (3 * probe + 1) * 618 * n // 1000 % n)
        b = load(values, (3 * probe + 2) * 618 * n // 1000 % n)
        c = load(values, (3 * probe + 3) * 618 * n // 1000 % n)
        middle = middle + _median(a, b, c) / 3
        spread = spread + min(max(a, b) - min(a, b), max(b, c) - min(b, c))
    for row in range(n):
        offsets = load(values, row) - middle
        shares = min(max(offsets / (magnitude(offsets) + spread + 1e-30), -1), 1)
        store(points, row, converted(shares * (0.999 * LAST), points) & ~mask | row)
    sort_lanes(points, n)
    for rank in range(n):
        store(points, rank, load(points, rank) & mask)
    for rank in range(n):
        store(ordered, rank, by_lane(values, points, rank))

    insertions = 0
    for rank in range(1, n):
        later = load(ordered, rank)
        if not bits_of(later < load(ordered, rank - 1)):
            continue
        later_points = load(points, rank)
        slot = rank
        while slot and bits_of(later < load(ordered, slot - 1)):
            earlier = load(ordered, slot - 1)
            earlier_points = load(points, slot - 1)
            moves = later < earlier
            store(ordered, slot, where(moves, earlier, later))
            store(points, slot, where(moves, earlier_points, later_points))
            later = where(moves, later, earlier)
            later_points = where(moves, later_points, earlier_points)
            slot -= 1
        store(ordered, slot, later)
        store(points, slot, later_points)
        insertions += rank - slot
        if insertions > _INSERTIONS_PER_ROW * rank + _SPARE_INSERTIONS:
            return False
    return True


@part
def sort_by_bits(tile: Tile, n: int, earlier: np.ndarray) -> None:
    """A radix sort, whose digits are as wide as the keys have room. ``earlier`` is one more tile of int32."""
    mask = _index_mask(n)
    index_bits = 0
    while mask >> index_bits:
        index_bits += 1
    for rank in range(n):
        store(earlier, rank, filled(earlier, rank))
        store(tile.ordered, rank, load(tile.values, rank))
    for shift in range(29 if tile.values.itemsize == 4 else 0, 64, 31 - index_bits):  # a float32 leaves 29 bits zero
        for rank in range(n):
            for lane in range(WIDTH):
                bits = np.int64(np.float64(tile.ordered[np.uintp(rank), lane]).view(np.int64))
                key = np.uint64(bits ^ (bits >> 63 | -(2**63)))
                tile.points[np.uintp(rank), lane] = np.int64(key >> np.uint64(shift)) << index_bits & LAST | rank
        sort_lanes(tile.points, n)
        for rank in range(n):
            store(tile.points, rank, load(tile.points, rank) & mask)
        for rank in range(n):
            store(tile.points, rank, by_lane(earlier, tile.points, rank))
        for rank in range(n):
            store(earlier, rank, load(tile.points, rank))
            store(tile.ordered, rank, by_lane(tile.values, tile.points, rank))
