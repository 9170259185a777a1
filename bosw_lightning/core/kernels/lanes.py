"""The kernels' hottest loops around the sort, as vector instructions with one direction in each lane.

LLVM does not find these by itself. Every array must be C-contiguous.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .bitonic import LANES, LAST_INTEGER, data_of, rows_of

TINY = 2.0**-900  # keeps the key of a zero projection from being subnormal, which some CPU modes flush
_DOUBLES, _FLOATS, _BITS = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.FloatType(), ir.IntType(64)))
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


def _spread(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _project(context: Any, builder: Any, signature: Any, args: Any, convert: Callable[[Any, Any], Any]) -> None:
    """For the arguments (out, cloud, lanes, n): ``out[i] = convert(cloud[:, i] @ lanes, i)`` for each ``i < n``."""
    out, thetas = (rows_of(context, builder, signature, args, index) for index in (0, 2))
    points = data_of(context, builder, signature, args, 1)
    dim, width = cgutils.unpack_tuple(builder, context.make_array(signature.args[1])(context, builder, args[1]).shape)
    total = cgutils.alloca_once(builder, _DOUBLES)

    def add(i: Any, axis: Any) -> None:
        value = _spread(builder, builder.load(builder.gep(points, [builder.add(builder.mul(axis, width), i)])))
        term = builder.fmul(value, builder.load(builder.gep(thetas, [axis]), align=8))
        builder.store(builder.fadd(builder.load(total), term), total)

    with builder.if_else(builder.icmp_signed("==", dim, dim.type(3))) as branches:
        for branch, axes in zip(branches, (dim.type(3), dim)):  # the usual dimension gets an unrolled loop
            with branch, cgutils.for_range(builder, args[3]) as point:
                builder.store(_DOUBLES([TINY] * LANES), total)
                with cgutils.for_range(builder, axes) as axis:
                    add(point.index, axis.index)
                builder.store(convert(builder.load(total), point.index), builder.gep(out, [point.index]), align=4)


@intrinsic
def pack_lanes(typing: Any, keys: Any, cloud: Any, lanes: Any, n: Any, mask: Any) -> Any:
    """The projections of a cloud (d, points) as float64 keys, with each point's index in the bits of ``mask``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kept = _spread(builder, builder.not_(args[4]))

        def key(values: Any, index: Any) -> Any:
            bits = builder.and_(builder.bitcast(values, _BITS), kept)
            return builder.bitcast(builder.or_(bits, _spread(builder, index)), _DOUBLES)

        _project(context, builder, signature, args, key)

    return types.void(keys, cloud, lanes, types.intp, types.int64), generate


@intrinsic
def project_lanes(typing: Any, values: Any, cloud: Any, lanes: Any, n: Any) -> Any:
    """The projections of a cloud (d, points), rounded to float32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _project(context, builder, signature, args, lambda values, _: builder.fptrunc(values, _FLOATS))

    return types.void(values, cloud, lanes, types.intp), generate


def _flipped(builder: Any, bits: Any) -> Any:
    """Makes the bits of floats sort as integers. It is its own inverse."""
    signs = builder.ashr(bits, _INTEGERS([31] * LANES))
    return builder.xor(bits, builder.and_(signs, _INTEGERS([LAST_INTEGER] * LANES)))


def _each_row(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[tuple[Any, Any, Any]]:
    """For the arguments (keys, side, values, n): a loop over the index, the side's half of its keys, and its values."""
    keys, values = (rows_of(context, builder, signature, args, index) for index in (0, 2))
    with cgutils.for_range(builder, args[3]) as row:
        half = builder.add(builder.add(row.index, row.index), args[1])
        yield row.index, builder.gep(keys, [half]), builder.gep(values, [row.index])


@intrinsic
def coarse_keys(typing: Any, keys: Any, side: Any, values: Any, n: Any, scale: Any, mask: Any) -> Any:
    """Fill one side of ``keys`` (rows, 2, 8) with ``values * scale``, and the row's index in the bits of ``mask``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        factor = _spread(builder, args[4])
        kept = _spread(builder, builder.not_(args[5]))
        for index, key, value in _each_row(context, builder, signature, args):
            coarse = builder.and_(builder.fptosi(builder.fmul(builder.load(value, align=4), factor), _INTEGERS), kept)
            builder.store(builder.or_(coarse, _spread(builder, builder.trunc(index, args[5].type))), key, align=4)

    return types.void(keys, types.intp, values, types.intp, types.float32, types.int32), generate


def _recoder(to_keys: bool) -> Any:
    @intrinsic
    def recode(typing: Any, keys: Any, side: Any, bits: Any, n: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            for _, key, value in _each_row(context, builder, signature, args):
                source, target = (value, key) if to_keys else (key, value)
                builder.store(_flipped(builder, builder.load(source, align=4)), target, align=4)

        return types.void(keys, types.intp, bits, types.intp), generate

    return recode


exact_keys = _recoder(True)
values_of_keys = _recoder(False)  # between the bits of floats and one side of the keys


@intrinsic
def subtract_lanes(typing: Any, values: Any, others: Any, squares: Any, n: Any) -> Any:
    """``values -= others`` on ``n`` float32 rows. ``squares`` (8,) gets each lane's sum of squares, in float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, second, sums = (rows_of(context, builder, signature, args, index) for index in range(3))
        total = cgutils.alloca_once(builder, _DOUBLES)
        builder.store(_DOUBLES([0.0] * LANES), total)
        with cgutils.for_range(builder, args[3]) as rank:
            places = [builder.gep(rows, [rank.index]) for rows in (first, second)]
            gap = builder.fsub(*(builder.load(place, align=4) for place in places))
            builder.store(gap, places[0], align=4)
            wide = builder.fpext(gap, _DOUBLES)
            builder.store(builder.fadd(builder.load(total), builder.fmul(wide, wide)), total)
        builder.store(builder.load(total), sums, align=8)

    return types.void(values, others, squares, types.intp), generate
