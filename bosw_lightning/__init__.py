"""Train with the sliced Wasserstein distance, and choose its slicing directions.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SelectorCallback
    from .directions import Selector
    from .estimate import estimate_distance
    from .landing import morph
    from .loss import SlicedWassersteinLoss
    from .sliced import slice_costs, sliced_wasserstein
    from .trained import load_model

__version__ = "0.1.0"
__all__ = [
    "Selector",
    "SelectorCallback",
    "SlicedWassersteinLoss",
    "estimate_distance",
    "load_model",
    "morph",
    "slice_costs",
    "sliced_wasserstein",
]

_HOMES = {
    "Selector": "directions",
    "SelectorCallback": "callback",
    "SlicedWassersteinLoss": "loss",
    "estimate_distance": "estimate",
    "load_model": "trained",
    "morph": "landing",
    "slice_costs": "sliced",
    "sliced_wasserstein": "sliced",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
