"""Train with the sliced Wasserstein distance, and choose its slicing directions.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SelectorCallback
    from .directions import Selector
    from .inference.model import load_model
    from .losses.sliced import SlicedWassersteinLoss
    from .ops import slice_costs, sliced_wasserstein
    from .tools.estimate import estimate_distance
    from .tools.morph import morph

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
    "SlicedWassersteinLoss": "losses.sliced",
    "estimate_distance": "tools.estimate",
    "load_model": "inference.model",
    "morph": "tools.morph",
    "slice_costs": "ops",
    "sliced_wasserstein": "ops",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
