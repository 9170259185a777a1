"""A bitonic sorting network that sorts all columns of an array at once, one in each SIMD lane.

A network makes the same comparisons whatever the data, so outliers, clusters and ties cost nothing extra, and no
branch is ever mispredicted. The comparisons are written as LLVM vector instructions, which LLVM lowers to AVX-512,
AVX2 or NEON. Each pass over memory holds 8 or 16 rows in registers and makes several levels of comparisons on them.

A row has 16 int32 keys, and fills one cache line.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from .jit import part
from .vectors import WIDTH, data_of, filled, store

BLOCK = 16  # rows that are sorted wholly in registers
LAST = 2**31 - 1  # a key that sorts after every real one
_L1_ROWS = 512
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_HAS_AVX512 = "+avx512f" in _FEATURES  # it decides the speed, and never a result


def _merge_pairs(size: int, span: int, mirrored: bool) -> list[tuple[int, int]]:
    """The comparisons that merge each run of ``span`` among ``size`` rows. All put the smaller key first."""
    masks = [span >> level for level in range(1, span.bit_length())]
    if mirrored:
        masks[0] = span - 1
    return [(row, row ^ mask) for mask in masks for row in range(size) if row < row ^ mask]


def _order(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The smaller and the larger key of each lane."""
    smaller = builder.select(builder.icmp_signed("<", a, b), a, b)
    if _HAS_AVX512:  # Intel has one port for 512-bit minima, and two for this single instruction
        return smaller, builder.xor(builder.xor(a, b), smaller)
    return smaller, builder.select(builder.icmp_signed(">", b, a), b, a)


def _exchange(size: int, pairs: list[tuple[int, int]]) -> Any:
    """An intrinsic that loads ``size`` rows, compares ``pairs`` of them and stores them back.

    The first half of the rows starts at ``low`` and the second at ``high``, ``stride`` apart. Rows past ``end``
    stand for padding, and all share the row ``end``. Without AVX-512, whole rows would not fit in the registers, so
    it takes their left halves and then their right halves.
    """
    parts = 1 if _HAS_AVX512 else 2

    @intrinsic
    def exchange(typing: Any, keys: Any, low: Any, high: Any, stride: Any, end: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            part_of_row = ir.VectorType(ir.IntType(32), WIDTH // parts)
            vectors = builder.bitcast(data_of(context, builder, signature, args, 0), part_of_row.as_pointer())
            rows = []
            for start in args[1:3]:
                for index in range(size // 2):
                    row = builder.add(start, builder.mul(args[3], start.type(index)))
                    if size < BLOCK:
                        row = builder.select(builder.icmp_signed("<", row, args[4]), row, args[4])
                    rows.append(builder.gep(vectors, [builder.mul(row, row.type(parts))]))
            for half in range(parts):
                pointers = [builder.gep(row, [args[1].type(half)]) for row in rows]
                values = [builder.load(pointer, align=4) for pointer in pointers]
                for i, j in pairs:
                    values[i], values[j] = _order(builder, values[i], values[j])
                for pointer, value in zip(pointers, values):
                    builder.store(value, pointer, align=4)

        return types.void(keys, types.intp, types.intp, types.intp, types.intp), generate

    return exchange


_sort16 = _exchange(16, [pair for span in (2, 4, 8, 16) for pair in _merge_pairs(16, span, True)])
_merge16 = _exchange(16, _merge_pairs(16, 16, False))
_merge8, _merge4, _merge2 = (_exchange(size, _merge_pairs(size, size, False)) for size in (8, 4, 2))
_mirror8, _mirror4, _mirror2 = (_exchange(size, _merge_pairs(size, size, True)) for size in (8, 4, 2))


@part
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


@part
def _finish_merge(keys: np.ndarray, first: int, last: int, end: int, span: int, mirrored: bool) -> None:
    while span > BLOCK:
        span = _merge_levels(keys, first, last, end, span, mirrored)
        mirrored = False
    for row in range(first, last, BLOCK):
        _merge16(keys, row, row + 8, 1, end)


@part
def sort_lanes(keys: np.ndarray, n: int) -> None:
    """Sort each column of the first ``n`` rows. It needs ``BLOCK + 1`` more rows."""
    end = (n + BLOCK - 1) // BLOCK * BLOCK
    for row in range(n, end + 1):
        store(keys, row, filled(keys, LAST))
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
