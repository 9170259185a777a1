"""The kernel's two hottest loops around the sort, as vector instructions with one direction in each lane.

LLVM does not find these by itself. Every array must be C-contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .network import LANES, VECTOR, data_of

TINY = 2.0**-900  # keeps the key of a zero projection from being subnormal, which some CPU modes flush
_BITS = ir.VectorType(ir.IntType(64), LANES)
_LANE = [ir.IntType(32)(lane) for lane in range(LANES)]


def _spread(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    for lane in _LANE:
        vector = builder.insert_element(vector, value, lane)
    return vector


def _row(builder: Any, data: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [index])


@intrinsic
def pack_lanes(typing: Any, keys: Any, cloud: Any, lanes: Any, n: Any, mask: Any) -> Any:
    """``keys[i] = cloud[:, i] @ lanes`` for ``i < n``, with ``i`` in the bits of ``mask``. ``cloud`` is (d, points)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, points, thetas = (data_of(context, builder, signature, args, index) for index in range(3))
        shape = context.make_array(signature.args[1])(context, builder, args[1]).shape
        dim, width = cgutils.unpack_tuple(builder, shape)
        kept = _spread(builder, builder.not_(args[4]))
        total = cgutils.alloca_once(builder, VECTOR)

        def add(i: Any, axis: Any) -> None:
            value = _spread(builder, builder.load(builder.gep(points, [builder.add(builder.mul(axis, width), i)])))
            term = builder.fmul(value, builder.load(_row(builder, thetas, axis), align=8))
            builder.store(builder.fadd(builder.load(total), term), total)

        with builder.if_else(builder.icmp_signed("==", dim, dim.type(3))) as branches:
            for branch, axes in zip(branches, (dim.type(3), dim)):  # the usual dimension gets an unrolled loop
                with branch, cgutils.for_range(builder, args[3]) as point:
                    builder.store(VECTOR([TINY] * LANES), total)
                    with cgutils.for_range(builder, axes) as axis:
                        add(point.index, axis.index)
                    bits = builder.and_(builder.bitcast(builder.load(total), _BITS), kept)
                    key = builder.bitcast(builder.or_(bits, _spread(builder, point.index)), VECTOR)
                    builder.store(key, _row(builder, out, point.index), align=8)

    return types.void(keys, cloud, lanes, types.intp, types.int64), generate


@intrinsic
def match_lanes(typing: Any, keys: Any, others: Any, gaps: Any, squares: Any, n: Any, mask: Any) -> Any:
    """Pair off two sorted clouds of ``n`` points whose indices are in the bits of ``mask``.

    ``squares`` (8,) gets the sums of squared gaps. ``gaps`` (8, points or 0) gets each gap at its point in ``keys``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own, other, by_point, sums = (data_of(context, builder, signature, args, index) for index in range(4))
        shape = context.make_array(signature.args[2])(context, builder, args[2]).shape
        width = cgutils.unpack_tuple(builder, shape)[1]
        kept = _spread(builder, builder.not_(args[5]))
        total = cgutils.alloca_once(builder, VECTOR)
        builder.store(VECTOR([0.0] * LANES), total)
        with cgutils.for_range(builder, args[4]) as rank:
            rows = [_row(builder, data, rank.index) for data in (own, other)]
            a, b = (builder.and_(builder.bitcast(builder.load(row, align=8), _BITS), kept) for row in rows)
            gap = builder.fsub(builder.bitcast(a, VECTOR), builder.bitcast(b, VECTOR))
            builder.store(builder.fadd(builder.load(total), builder.fmul(gap, gap)), total)
            with builder.if_then(builder.icmp_signed(">", width, width.type(0))):
                words = builder.bitcast(rows[0], ir.IntType(64).as_pointer())
                for number, lane in enumerate(_LANE):
                    point = builder.and_(builder.load(builder.gep(words, [lane])), args[5])
                    place = builder.gep(by_point, [builder.add(builder.mul(width, width.type(number)), point)])
                    builder.store(builder.extract_element(gap, lane), place)
        builder.store(builder.load(total), builder.bitcast(sums, VECTOR.as_pointer()), align=8)

    return types.void(keys, others, gaps, squares, types.intp, types.int64), generate
