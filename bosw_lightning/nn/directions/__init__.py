"""Where directions come from: designs on the sphere, Bayesian optimisation, and the selectors built from them."""

from .names import NAMES, PAPER_NAMES, SelectorOptions, build_selector, most_accurate, options_of
from .selector import Costs, Selector, directions_for, is_unbiased, selection

__all__ = [
    "NAMES",
    "PAPER_NAMES",
    "Costs",
    "Selector",
    "SelectorOptions",
    "build_selector",
    "directions_for",
    "is_unbiased",
    "most_accurate",
    "options_of",
    "selection",
]
