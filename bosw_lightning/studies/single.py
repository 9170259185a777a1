"""One use of a selector, outside any training."""

from torch import Tensor

from bosw_lightning.core.sphere.randomise import Draws
from bosw_lightning.nn.directions import Costs, directions_for, is_unbiased, selection

from .study import Cell


def directions_once(cell: Cell, costs: Costs, dim: int) -> Tensor:
    """The directions of a first training step."""
    selector = cell.build()
    count = cell.n_projections
    selected = selection(selector, costs, count, dim, cell.seed)
    if is_unbiased(selector):
        return directions_for(selector, selected, Draws((cell.seed, count), 1))[0]
    return selected


def reference(costs: Costs, dim: int, count: int, draws: int = 4) -> dict[str, float]:
    """The mean cost over the whole sphere, its standard error, and that of the paper's 100,000 random directions."""
    name = "rsqsw" if dim == 3 else "axial" if dim == 2 else "orthonormal"
    values = [costs(directions_once(Cell(name, 2**31 + draw, count), costs, dim)) for draw in range(draws)]
    means = values[0].new_tensor([part.mean() for part in values])
    return {
        "reference": float(means.mean()),
        "reference_error": float(means.std()) / draws**0.5,
        "monte_carlo_reference_error": float(values[0].std()) / 100_000**0.5,
    }
