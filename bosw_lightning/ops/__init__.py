"""The cost of each direction, and its gradient: a compiled kernel for CPUs and a torch path for every device."""

from .sliced import as_pair, distance_and_costs, slice_costs, sliced_wasserstein

__all__ = ["as_pair", "distance_and_costs", "slice_costs", "sliced_wasserstein"]
