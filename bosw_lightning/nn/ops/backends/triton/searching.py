"""The kernels that search for points. None stores a distance or uses an atomic, and the first of a tie wins."""

import triton
import triton.language as tl

_INFINITY = tl.constexpr(float("inf"))
_LARGEST = tl.constexpr(3e38)


@triton.jit(do_not_specialize=["n", "m"], do_not_specialize_on_alignment=["x", "y", "found"])
def nearest(
    x,  # (B, n, DIM)
    y,  # (B, m, DIM)
    indices,  # (B, n)
    n,
    m,
    DIM: tl.constexpr,
    QUERIES: tl.constexpr,
    TARGETS: tl.constexpr,
):
    """One program takes QUERIES points of x through all of y, TARGETS points at a time."""
    job = tl.program_id(0)
    blocks = tl.cdiv(n, QUERIES)
    pair = (job // blocks).to(tl.int64)
    queries = job % blocks * QUERIES + tl.arange(0, QUERIES)
    query_rows = x + (pair * n + tl.minimum(queries, n - 1)[:, None]) * DIM
    best = tl.full((QUERIES, TARGETS), _INFINITY, tl.float32)
    winners = tl.zeros((QUERIES, TARGETS), tl.int32)
    first = 0
    while first < m:
        targets = tl.minimum(first + tl.arange(0, TARGETS), m - 1)[None, :]
        squares = tl.zeros((QUERIES, TARGETS), tl.float32)
        for axis in tl.static_range(DIM):
            gaps = tl.load(query_rows + axis) - tl.load(y + (pair * m + targets) * DIM + axis)
            squares += gaps * gaps
        is_nearer = squares < best  # never for NaN, so every index stays within y
        winners = tl.where(is_nearer, targets, winners)
        best = tl.where(is_nearer, squares, best)
        first += TARGETS
    is_best = best == tl.min(best, 1, keep_dims=True)
    tl.store(indices + pair * n + queries, tl.min(tl.where(is_best, winners, m), 1), queries < n)


@triton.jit
def _squares_to(cloud, centre, n, DIM: tl.constexpr, SIZE: tl.constexpr):
    """Each point's squared distance to the point ``centre``; with -1, to the origin. They are finite, even for NaN."""
    points = tl.arange(0, SIZE)
    squares = tl.zeros((SIZE,), tl.float32)
    for axis in tl.static_range(DIM):
        coordinate = tl.load(cloud + centre * DIM + axis, centre >= 0, 0.0)
        gaps = tl.load(cloud + points * DIM + axis, points < n, 0.0) - coordinate
        squares += gaps * gaps
    return tl.where(squares < _LARGEST, squares, _LARGEST)


@triton.jit(do_not_specialize=["n", "count"], do_not_specialize_on_alignment=["clouds", "centres"])
def farthest_points(
    clouds,  # (B, n, DIM)
    centres,  # (B, count)
    n,
    count,
    DIM: tl.constexpr,
    SIZE: tl.constexpr,  # a power of two, at least n
):
    """One program samples one cloud, and keeps each point's distance to the centres so far in its registers."""
    job = tl.program_id(0).to(tl.int64)
    cloud = clouds + job * n * DIM
    is_point = tl.arange(0, SIZE) < n
    centre = tl.argmax(tl.where(is_point, _squares_to(cloud, tl.full((), -1, tl.int32), n, DIM, SIZE), -1.0), 0)
    apart = tl.where(is_point, _INFINITY, -1.0)
    done = 0
    while done < count:
        tl.store(centres + job * count + done, centre)
        apart = tl.minimum(apart, _squares_to(cloud, centre, n, DIM, SIZE))
        centre = tl.argmax(apart, 0)
        done += 1


@triton.jit(do_not_specialize=["n", "count", "size"], do_not_specialize_on_alignment=["clouds", "centres", "members"])
def nearest_members(
    clouds,  # (B, n, DIM)
    centres,  # (B, count)
    members,  # (B, count, size)
    n,
    count,
    size,
    DIM: tl.constexpr,
    SIZE: tl.constexpr,
):
    """One program fills one patch: it takes the nearest point that is left, ``size`` times."""
    job = tl.program_id(0).to(tl.int64)
    points = tl.arange(0, SIZE)
    squares = _squares_to(clouds + job // count * n * DIM, tl.load(centres + job), n, DIM, SIZE)
    left = tl.where(points < n, squares, _INFINITY)
    done = 0
    while done < size:
        member = tl.argmin(left, 0)
        tl.store(members + job * size + done, member)
        left = tl.where(points == member, _INFINITY, left)
        done += 1
