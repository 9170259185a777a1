"""What every back end makes of the slices, and the distance that follows from that."""

from typing import Any, NamedTuple


class Slices(NamedTuple):
    """In a unit of length for each pair: the costs, and the gradients of their weighted sum.

    A gradient that is not needed has no rows. A pair that is not finite has NaN.
    """

    unit: Any  # (B,)
    costs: Any  # (B, L), in float64 where the device has it
    x_gradient: Any  # (B, n, d)
    y_gradient: Any  # (B, m, d)


def summary_of(unit: Any, costs: Any, p: float) -> tuple[Any, Any, Any]:
    """For arrays and tensors alike, in the clouds' own unit: SW_p, what makes the gradients its own, and the costs.

    For equal clouds that factor is 0, and not NaN.
    """
    mean = costs.sum(-1) / costs.shape[-1]
    column = unit[:, None]
    root = mean ** (1 / p)
    true_costs = costs * column * column if p == 2 else (costs ** (1 / p) * column) ** p
    return root * unit, root / (p * mean + (mean == 0)), true_costs
