"""One program handles one direction of one pair of clouds: it projects both, sorts them, and pairs them by rank.

    cost = mean_i |gap_i|^p        gap_i = the i-th smallest x·θ - the i-th smallest y·θ

Each point's slope, ``sign(gap) |gap|^(p - 1)``, goes to that point's own place in a buffer. No two threads write to one
place, so the result is deterministic, and one matmul with the directions then gives the gradient.

The sort is a bitonic network on integer keys. Projections are taken in float64. A cloud that needs a gradient sorts
those bits, with the point's index in the lowest twelve; any other sorts the bits of a float32, at half the work.
"""

import triton
import triton.language as tl

SQUARE = tl.constexpr(0)
POWER = tl.constexpr(1)
LARGEST = tl.constexpr(2)


@triton.constexpr_function
def _place(bit, BITS, THREAD_BITS):
    """Which bit of a tensor's index holds this bit of the rank.

    The network compares across the low bits of the rank most often. They go to the top of the index, which Triton keeps
    in one thread's registers. The next go to the lanes of a warp, and only the least used cross warps.
    """
    in_registers = max(BITS - THREAD_BITS, 0)
    return BITS - 1 - bit if bit < in_registers else bit - in_registers


@triton.jit
def _rank_bit(bit: tl.constexpr, BITS: tl.constexpr, THREAD_BITS: tl.constexpr):
    return (tl.arange(0, 1 << BITS) >> _place(bit, BITS, THREAD_BITS)) & 1


@triton.jit
def _exchange(keys, PLACE: tl.constexpr, BITS: tl.constexpr):
    """Order each two keys whose indices differ in one bit."""
    pairs = tl.reshape(keys, (1 << (BITS - 1 - PLACE), 2, 1 << PLACE))
    is_second = tl.arange(0, 2)[None, :, None] == 1
    ordered = tl.where(is_second, tl.max(pairs, 1, keep_dims=True), tl.min(pairs, 1, keep_dims=True))
    return tl.reshape(ordered, (1 << BITS,))


@triton.jit
def _sort(keys, BITS: tl.constexpr, THREAD_BITS: tl.constexpr):
    """Runs that must descend have their keys inverted, so that every comparison ascends."""
    inverted = tl.zeros((1 << BITS,), tl.int32)
    for stage in tl.static_range(1, BITS + 1):
        if stage < BITS:
            descends = _rank_bit(stage, BITS, THREAD_BITS)
        else:
            descends = tl.zeros((1 << BITS,), tl.int32)
        keys = keys ^ (-(descends ^ inverted)).to(keys.dtype)
        inverted = descends
        for level in tl.static_range(stage):
            keys = _exchange(keys, _place(stage - 1 - level, BITS, THREAD_BITS), BITS)
    return keys


@triton.jit
def _sorted_projections(
    cloud,
    theta,
    centre,
    scale,
    n,
    DIM: tl.constexpr,
    INDEXED: tl.constexpr,
    BITS: tl.constexpr,
    THREAD_BITS: tl.constexpr,
):
    """The projections in float32 and, with ``INDEXED``, the point that each belongs to. Padding sorts last."""
    points = tl.arange(0, 1 << BITS)
    total = tl.zeros((1 << BITS,), tl.float64)
    for axis in tl.static_range(DIM):
        values = tl.load(cloud + points * DIM + axis, points < n, 0.0).to(tl.float64)
        total += (values - tl.load(centre + axis).to(tl.float64)) * tl.load(theta + axis).to(tl.float64)
    bits = (total * scale).to(tl.int64, bitcast=True) >> 12 << 12
    if INDEXED:
        keys = bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFF000) | points
        keys = _sort(tl.where(points < n, keys, 0x7FFFFFFFFFFFFFFF), BITS, THREAD_BITS)
        points = (keys & 0xFFF).to(tl.int32)
        bits = (keys ^ ((keys >> 63) & 0x7FFFFFFFFFFFFFFF)) >> 12 << 12
        ordered = bits.to(tl.float64, bitcast=True).to(tl.float32)
    else:
        short = bits.to(tl.float64, bitcast=True).to(tl.float32).to(tl.int32, bitcast=True)
        short = _sort(tl.where(points < n, short ^ ((short >> 31) & 0x7FFFFFFF), 0x7FFFFFFF), BITS, THREAD_BITS)
        ordered = (short ^ ((short >> 31) & 0x7FFFFFFF)).to(tl.float32, bitcast=True)
    return ordered, points


@triton.jit(
    do_not_specialize=["n", "slices", "theta_stride"],
    do_not_specialize_on_alignment=["x", "y", "thetas", "centres", "units", "costs", "x_slopes", "y_slopes"],
)
def transport(
    x,  # (B, n, DIM)
    y,
    thetas,  # (1 or B, slices, DIM)
    centres,  # (B, DIM)
    units,  # (B,)
    costs,  # (B, slices) in float64
    x_slopes,  # (B, slices, n)
    y_slopes,
    n,
    slices,
    theta_stride,  # 0 where the clouds share their directions
    p,
    DIM: tl.constexpr,
    COST: tl.constexpr,
    NEED_X: tl.constexpr,
    NEED_Y: tl.constexpr,
    BITS: tl.constexpr,  # 2 ** BITS >= n
    THREAD_BITS: tl.constexpr,
):
    job = tl.program_id(0).to(tl.int64)
    pair = job // slices
    theta = thetas + pair * theta_stride + job % slices * DIM
    centre = centres + pair * DIM
    unit = tl.load(units + pair).to(tl.float64)
    scale = 1.0 / unit
    spoilt = unit - unit  # NaN where a cloud is not finite, whichever place the sort gives that point
    a, from_x = _sorted_projections(x + pair * n * DIM, theta, centre, scale, n, DIM, NEED_X, BITS, THREAD_BITS)
    b, from_y = _sorted_projections(y + pair * n * DIM, theta, centre, scale, n, DIM, NEED_Y, BITS, THREAD_BITS)

    rank = tl.zeros((1 << BITS,), tl.int32)
    for bit in tl.static_range(BITS):
        rank |= _rank_bit(bit, BITS, THREAD_BITS) << bit
    gap = tl.where(rank < n, a - b, 0.0)
    if COST == LARGEST:
        tl.store(costs + job, tl.max(tl.abs(gap), 0).to(tl.float64) + spoilt)
    else:
        if COST == SQUARE:
            slope = gap
        else:
            size = tl.exp2((p - 1) * tl.log2(tl.where(gap == 0, 1.0, tl.abs(gap))))
            slope = tl.where(gap == 0, 0.0, tl.where(gap < 0, -size, size))
        tl.store(costs + job, tl.sum(slope.to(tl.float64) * gap.to(tl.float64), 0) / n + spoilt)
        if NEED_X:
            tl.store(x_slopes + job * n + from_x, slope, (rank < n) & (from_x < n))
        if NEED_Y:
            tl.store(y_slopes + job * n + from_y, slope, (rank < n) & (from_y < n))
