"""The one rule for when transport is too costly. It needs no kernel, so a refusal comes at once."""

FEW_DIMENSIONS = 6  # in so many, a tree rules out most arcs
MOST_POINTS = 2_000_000  # in each cloud
MOST_IN_MANY_DIMENSIONS = 200_000
MOST_EXACT = 200_000
LEAST_LARGE_TOLERANCE = 1e-4  # for more points than that
QUICK_EXACT = 25_000
_QUICK_POINTS = 100_000
_QUICK_PRODUCTS = 4e10  # points times points times dimensions


def is_quick(n: int, m: int, dim: int, tolerance: float) -> bool:
    """Whether transport takes up to about ten seconds, which is worth it to someone who has not asked for it."""
    if dim > FEW_DIMENSIONS and n * m * dim > _QUICK_PRODUCTS:
        return False
    return max(n, m) <= (_QUICK_POINTS if tolerance >= LEAST_LARGE_TOLERANCE else QUICK_EXACT)


def refusal_of(n: int, m: int, dim: int, tolerance: float) -> str:
    """Why a problem is past the limits, or nothing."""
    problem = f"transport between {n:,} and {m:,} points is past the limit"
    most = MOST_POINTS if dim <= FEW_DIMENSIONS else MOST_IN_MANY_DIMENSIONS
    if max(n, m) > most:
        return f"{problem} of {most:,} in each cloud, for {dim} dimensions. Thin them."
    if max(n, m) > MOST_EXACT and tolerance < LEAST_LARGE_TOLERANCE and dim > 1:
        return (
            f"{problem} of {MOST_EXACT:,} in each cloud, for a tolerance of {tolerance:g}. "
            f"Use a tolerance of at least {LEAST_LARGE_TOLERANCE:g}, or thin them."
        )
    return ""
