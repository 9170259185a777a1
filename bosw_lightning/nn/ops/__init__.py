"""One autograd shell for each distance, above back ends that only compute. The arguments have been checked."""

from bosw_lightning.core.clouds import Pair

from .clouds import Array, Clouds, as_pair
from .sliced import pair_costs, pair_distance

__all__ = ["Array", "Clouds", "Pair", "as_pair", "pair_costs", "pair_distance"]
