"""The one rule for when transport is too costly. It needs no kernel, so a refusal comes at once."""

from bosw_lightning.core.errors import BoswError

MOST_POINTS = 200_000  # in each cloud: minutes for a matching, and up to an hour with weights
QUICK_POINTS = 25_000  # in each cloud: up to about ten seconds


def is_quick(n: int, m: int) -> bool:
    """Whether transport between so many points is worth its time to someone who has not asked for it."""
    return max(n, m) <= QUICK_POINTS


def require_solvable(n: int, m: int) -> None:
    if max(n, m) > MOST_POINTS:
        raise BoswError(
            f"transport between {n:,} and {m:,} points is past the limit of {MOST_POINTS:,} in each cloud. Thin them."
        )
