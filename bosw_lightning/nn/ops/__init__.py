"""Slice costs and nearest neighbours: checks, centring, scaling and autograd, above back ends that only compute."""

from .clouds import Array, Clouds, Pair, as_pair
from .neighbours import chamfer_distance
from .sliced import pair_costs, pair_distance, slice_costs
from .transport import earth_movers_distance, optimal_matching

__all__ = [
    "Array",
    "Clouds",
    "Pair",
    "as_pair",
    "chamfer_distance",
    "earth_movers_distance",
    "optimal_matching",
    "pair_costs",
    "pair_distance",
    "slice_costs",
]
