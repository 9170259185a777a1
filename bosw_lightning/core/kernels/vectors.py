"""A Numba type for ``WIDTH`` numbers that are worked on at once, and stay in SIMD registers.

Vectors take ``+ - * / <``, ``min`` and ``max``, with each other or with a number on the right; those of whole
numbers take only ``+ - & | ^ >>``. LLVM lowers them to AVX-512, AVX2 or NEON, so the speed does not hang on what a
loop vectoriser happens to find. Arrays must be C-contiguous.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
SHORT_ROW = 4
_CACHE_LINE = 64
_INDEX = ir.IntType(32)


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, so that no load of a vector straddles two more than it must."""
    room = np.empty(values.nbytes + _CACHE_LINE, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, room, -room.ctypes.data % _CACHE_LINE)
    copy[...] = values
    return copy


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


def data_of(context: Any, builder: Any, signature: Any, args: Any, index: int) -> Any:
    """Inside an intrinsic: the pointer to the elements of one of its array arguments."""
    return context.make_array(signature.args[index])(context, builder, args[index]).data


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(kind, Vector):
        return value
    number = context.cast(builder, value, kind, dtype)
    empty = ir.VectorType(number.type, WIDTH)(None)
    first = builder.insert_element(empty, number, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, WIDTH)(None))


def _call(builder: Any, name: str, value: Any) -> Any:
    bits = 32 if value.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f{bits}"), [value])


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _define(function: Callable, generate: Callable, result: Any = None) -> None:
    """Make a Python function or operator of two arguments work on vectors."""

    @type_callable(function)
    def typing(_: Any) -> Callable:
        return lambda a, b: (result or a) if isinstance(a, Vector) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        return generate(builder, args[0], _as_vector(context, builder, args[1], right, left.dtype))


def _by_kind(of_integers: Callable, of_floats: Callable) -> Callable:
    return lambda builder, a, b: (of_integers if isinstance(a.type.element, ir.IntType) else of_floats)(builder, a, b)


_define(operator.add, _by_kind(ir.IRBuilder.add, ir.IRBuilder.fadd))
_define(operator.sub, _by_kind(ir.IRBuilder.sub, ir.IRBuilder.fsub))
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), Vector(types.boolean))
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.or_, ir.IRBuilder.or_)
_define(operator.xor, ir.IRBuilder.xor)
_define(operator.rshift, ir.IRBuilder.ashr)
_define(min, _smaller)
_define(max, _larger)


def _of_each(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, values: Any) -> Any:
        return values(values), lambda context, builder, signature, args: _call(builder, name, args[0])

    return apply


sqrt = _of_each("llvm.sqrt")
magnitude = _of_each("llvm.fabs")


def _reduction(combine: Callable) -> Any:
    @intrinsic
    def reduce(typing: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            rest = args[0]
            size = WIDTH
            while size := size // 2:
                halves = (ir.VectorType(_INDEX, size)(list(range(start, start + size))) for start in (0, size))
                rest = combine(builder, *[builder.shuffle_vector(rest, rest, half) for half in halves])
            return builder.extract_element(rest, _INDEX(0))

        return values.dtype(values), generate

    return reduce


least = _reduction(_smaller)
greatest = _reduction(_larger)
total = _reduction(ir.IRBuilder.fadd)


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    rows = builder.bitcast(data_of(context, builder, signature, args, 0), vector.as_pointer())
    return builder.gep(rows, [args[1]])


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """``array.reshape(-1, WIDTH)[row]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, values: Any) -> Any:
    """``array.reshape(-1, WIDTH)[row] = values``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row(context, builder, signature, args), align=4)

    return types.void(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def add_to_short_row(typing: Any, array: Any, row: Any, others: Any, other_row: Any, factor: Any) -> Any:
    """``array[row] += factor * others[other_row]``, for arrays of ``SHORT_ROW`` columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(args[4].type, SHORT_ROW)
        starts = (builder.bitcast(data_of(context, builder, signature, args, at), vector.as_pointer()) for at in (0, 2))
        sums, terms = (builder.gep(start, [number]) for start, number in zip(starts, (args[1], args[3])))
        first = builder.insert_element(vector(None), args[4], _INDEX(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, SHORT_ROW)(None))
        product = builder.fmul(factors, builder.load(terms, align=4))
        builder.store(builder.fadd(builder.load(sums, align=4), product), sums, align=4)

    return types.void(array, types.intp, others, types.intp, array.dtype), generate


@intrinsic
def filled(typing: Any, like: Any, number: Any) -> Any:
    """A number in every lane, in the type of an array's elements."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], number, like.dtype)

    return Vector(like.dtype)(like, number), generate


@intrinsic
def converted(typing: Any, values: Any, like: Any) -> Any:
    """Floats in the type of an array's elements. For whole numbers, they must be in range."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        if isinstance(like.dtype, types.Integer):
            return builder.fptosi(args[0], kind)
        if like.dtype == values.dtype:
            return args[0]
        return (builder.fpext if like.dtype.bitwidth > values.dtype.bitwidth else builder.fptrunc)(args[0], kind)

    return Vector(like.dtype)(values, like), generate


@intrinsic
def reinterpreted(typing: Any, values: Any, like: Any) -> Any:
    """The same bits, in the type of an array's elements."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(values, like), generate


def _gather(is_by_lane: bool) -> Any:
    @intrinsic
    def gather(typing: Any, array: Any, rows: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values, indices = (data_of(context, builder, signature, args, index) for index in (0, 1))
            whole = args[2].type
            indices = builder.gep(indices, [builder.mul(args[2], whole(WIDTH))])
            gathered = context.get_value_type(signature.return_type)(None)
            for lane in range(WIDTH):
                index = builder.zext(builder.load(builder.gep(indices, [whole(lane)])), whole)
                if is_by_lane:
                    index = builder.add(builder.mul(index, whole(WIDTH)), whole(lane))
                gathered = builder.insert_element(gathered, builder.load(builder.gep(values, [index])), _INDEX(lane))
            return gathered

        return Vector(array.dtype)(array, rows, types.intp), generate

    return gather


by_lane = _gather(True)  # of (array, rows, row): lane l gets array[rows[row, l], l]
taken = _gather(False)  # and here array[rows[row, l]]


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """``chosen`` may be a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], _as_vector(context, builder, args[1], chosen, other.dtype), args[2])

    return other(condition, chosen, other), generate


@intrinsic
def with_lane(typing: Any, values: Any, lane: Any, number: Any) -> Any:
    """The same vector, with a number in one of its lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(_INDEX, WIDTH)(list(range(WIDTH)))
        is_chosen = builder.icmp_signed("==", lanes, _as_vector(context, builder, args[1], lane, types.int32))
        return builder.select(is_chosen, _as_vector(context, builder, args[2], number, values.dtype), args[0])

    return values(values, lane, number), generate


@intrinsic
def bits_of(typing: Any, condition: Any) -> Any:
    """A whole number whose bit l is set where lane l is true."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(condition), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def power(typing: Any, values: Any, exponent: Any) -> Any:
    """``values ** exponent`` as 2 ** (exponent * log2(values)). Both it and the values must be normal numbers."""
    width = values.dtype.bitwidth
    fraction, terms = (23, 5) if width == 32 else (52, 11)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = args[0].type
        integers = ir.VectorType(ir.IntType(width), WIDTH)

        def real(number: float) -> Any:
            return floats([number] * WIDTH)

        def whole(number: int) -> Any:
            return integers([number] * WIDTH)

        def polynomial(coefficients: list[float], argument: Any) -> Any:
            result = real(coefficients[-1])
            for coefficient in reversed(coefficients[:-1]):
                result = builder.fadd(builder.fmul(result, argument), real(coefficient))
            return result

        # values = mantissa * 2 ** octave, with the mantissa from 0.75 to 1.5; its logarithm is a series in ratio.
        bits = builder.bitcast(args[0], integers)
        octave = builder.ashr(builder.sub(bits, builder.bitcast(real(0.75), integers)), whole(fraction))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(octave, whole(fraction))), floats)
        ratio = builder.fdiv(builder.fsub(mantissa, real(1)), builder.fadd(mantissa, real(1)))
        series = polynomial([2 / (2 * k + 1) / math.log(2) for k in range(terms)], builder.fmul(ratio, ratio))
        logarithm = builder.fadd(builder.sitofp(octave, floats), builder.fmul(ratio, series))

        scaled = builder.fmul(logarithm, _as_vector(context, builder, args[1], exponent, values.dtype))
        rounded = _call(builder, "llvm.rint", scaled)
        taylor = [math.log(2) ** k / math.factorial(k) for k in range(terms + 3)]
        rest = builder.bitcast(polynomial(taylor, builder.fsub(scaled, rounded)), integers)
        octaves = builder.shl(builder.fptosi(rounded, integers), whole(fraction))
        return builder.bitcast(builder.add(rest, octaves), floats)

    return values(values, exponent), generate
