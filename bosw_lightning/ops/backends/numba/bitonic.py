"""A bitonic sorting network that sorts eight columns at once, one in each SIMD lane.

A network makes the same comparisons whatever the data, so outliers, clusters and ties cost nothing extra, and no
branch is ever mispredicted. The comparisons are written as LLVM vector instructions, which LLVM lowers to AVX-512,
AVX2 or NEON. Each pass over memory holds 8 or 16 rows in registers and makes several levels of comparisons on them.

Keys are float64 or int32.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .jit import compiled

LANES = 8
BLOCK = 16  # rows that are sorted wholly in registers
LAST = 2.0**1000  # a key that sorts after every real one; its low bits, which hold an index, are zero
LAST_INTEGER = 2**31 - 1
_L1_ROWS = 512


def data_of(context: Any, builder: Any, signature: Any, args: Any, index: int) -> Any:
    """Inside an intrinsic: the pointer to the elements of one of its array arguments."""
    return context.make_array(signature.args[index])(context, builder, args[index]).data


def rows_of(context: Any, builder: Any, signature: Any, args: Any, index: int) -> Any:
    """The same, as a pointer to rows with one element for each lane."""
    row = ir.VectorType(context.get_data_type(signature.args[index].dtype), LANES)
    return builder.bitcast(data_of(context, builder, signature, args, index), row.as_pointer())


def _merge_pairs(size: int, span: int, mirrored: bool) -> list[tuple[int, int]]:
    """The comparisons that merge each run of ``span`` among ``size`` rows. All put the smaller key first."""
    masks = [span >> level for level in range(1, span.bit_length())]
    if mirrored:
        masks[0] = span - 1
    return [(row, row ^ mask) for mask in masks for row in range(size) if row < row ^ mask]


def _exchange(size: int, pairs: list[tuple[int, int]]) -> Any:
    """An intrinsic that loads ``size`` rows, compares ``pairs`` of them and stores them back.

    The first half of the rows starts at ``low`` and the second at ``high``, ``stride`` apart. Rows past ``end``
    stand for padding, and all share the row ``end``.
    """

    @intrinsic
    def exchange(typing: Any, keys: Any, low: Any, high: Any, stride: Any, end: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            rows = rows_of(context, builder, signature, args, 0)
            compare = builder.icmp_signed if signature.args[0].dtype == types.int32 else builder.fcmp_ordered
            places = []
            for start in args[1:3]:
                for index in range(size // 2):
                    row = builder.add(start, builder.mul(args[3], start.type(index)))
                    if size < BLOCK:
                        row = builder.select(builder.icmp_signed("<", row, args[4]), row, args[4])
                    places.append(builder.gep(rows, [row]))
            values = [builder.load(place, align=4) for place in places]
            for i, j in pairs:
                a, b = values[i], values[j]
                values[i] = builder.select(compare("<", a, b), a, b)
                values[j] = builder.select(compare(">", b, a), b, a)
            for place, value in zip(places, values):
                builder.store(value, place, align=4)

        return types.void(keys, types.intp, types.intp, types.intp, types.intp), generate

    return exchange


_sort16 = _exchange(16, [pair for span in (2, 4, 8, 16) for pair in _merge_pairs(16, span, True)])
_merge16 = _exchange(16, _merge_pairs(16, 16, False))
_merge8, _merge4, _merge2 = (_exchange(size, _merge_pairs(size, size, False)) for size in (8, 4, 2))
_mirror8, _mirror4, _mirror2 = (_exchange(size, _merge_pairs(size, size, True)) for size in (8, 4, 2))


@compiled
def _merge_levels(keys: np.ndarray, first: int, last: int, end: int, span: int, mirrored: bool) -> int:
    """Make up to three levels of the merge of each run of ``span`` rows. Returns the span that is left to merge."""
    size = min(8, span // BLOCK)
    stride = span // size
    for start in range(first, last, span):
        for offset in range(min(stride, end - start)):
            low = start + offset
            if mirrored:
                high = start + span // 2 + stride - 1 - offset
                if size == 8:
                    _mirror8(keys, low, high, stride, end)
                elif size == 4:
                    _mirror4(keys, low, high, stride, end)
                else:
                    _mirror2(keys, low, high, stride, end)
            elif size == 8:
                _merge8(keys, low, low + span // 2, stride, end)
            elif size == 4:
                _merge4(keys, low, low + span // 2, stride, end)
            else:
                _merge2(keys, low, low + span // 2, stride, end)
    return stride


@compiled
def _finish_merge(keys: np.ndarray, first: int, last: int, end: int, span: int, mirrored: bool) -> None:
    while span > BLOCK:
        span = _merge_levels(keys, first, last, end, span, mirrored)
        mirrored = False
    for row in range(first, last, BLOCK):
        _merge16(keys, row, row + 8, 1, end)


@compiled
def empty_keys(n: int, dtype: type) -> np.ndarray:
    """Room for ``n`` rows and their padding, aligned to cache lines."""
    size = (n + BLOCK + 1) * LANES
    room: np.ndarray = np.empty(size + 16, dtype)
    skip = (-np.intp(room.ctypes.data) % 64) // room.itemsize
    return room[skip : skip + size].reshape(-1, LANES)


@compiled
def sort_lanes(keys: np.ndarray, n: int, padding: float) -> None:
    """Sort each column of the first ``n`` rows of ``keys``, from :func:`empty_keys`. No key may exceed ``padding``."""
    end = (n + BLOCK - 1) // BLOCK * BLOCK
    keys[n : end + 1] = padding
    for first in range(0, end, _L1_ROWS):  # short runs are finished while they are still in the cache
        last = min(first + _L1_ROWS, end)
        for row in range(first, last, BLOCK):
            _sort16(keys, row, row + 8, 1, end)
        span = 2 * BLOCK
        while span <= _L1_ROWS and span // 2 < last - first:
            _finish_merge(keys, first, last, end, span, np.bool_(True))
            span *= 2
    span = 2 * _L1_ROWS
    while span // 2 < end:
        left = span
        while left > _L1_ROWS:
            left = _merge_levels(keys, np.intp(0), end, end, left, left == span)
        for first in range(0, end, _L1_ROWS):
            _finish_merge(keys, first, min(first + _L1_ROWS, end), end, left, np.bool_(False))
        span *= 2
