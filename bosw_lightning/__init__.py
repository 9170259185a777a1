"""Train with the sliced Wasserstein distance, and choose its slicing directions.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SelectorCallback
    from .datamodules import ModelNet40DataModule, PointCloudDataModule, ShapeNetDataModule
    from .directions import Selector
    from .inference import load_model
    from .losses import ChamferLoss, EMDLoss, SlicedChamferLoss, SlicedWassersteinLoss, sliced_wasserstein
    from .ops import chamfer_distance, slice_costs
    from .tasks import Autoencoder, ColorTransfer, GradientFlow
    from .tools.barycenter import barycenter
    from .tools.estimate import estimate_distance
    from .tools.max_sliced import max_sliced_wasserstein
    from .tools.morph import morph
    from .tools.pairwise import pairwise_distances

__version__ = "0.2.0"
__all__ = [
    "Autoencoder",
    "ChamferLoss",
    "ColorTransfer",
    "EMDLoss",
    "GradientFlow",
    "ModelNet40DataModule",
    "PointCloudDataModule",
    "Selector",
    "SelectorCallback",
    "ShapeNetDataModule",
    "SlicedChamferLoss",
    "SlicedWassersteinLoss",
    "barycenter",
    "chamfer_distance",
    "estimate_distance",
    "load_model",
    "max_sliced_wasserstein",
    "morph",
    "pairwise_distances",
    "slice_costs",
    "sliced_wasserstein",
]

_NAMES_IN = {
    "callback": ["SelectorCallback"],
    "datamodules": ["ModelNet40DataModule", "PointCloudDataModule", "ShapeNetDataModule"],
    "directions": ["Selector"],
    "inference": ["load_model"],
    "losses": ["ChamferLoss", "EMDLoss", "SlicedChamferLoss", "SlicedWassersteinLoss", "sliced_wasserstein"],
    "ops": ["chamfer_distance", "slice_costs"],
    "tasks": ["Autoencoder", "ColorTransfer", "GradientFlow"],
    "tools.barycenter": ["barycenter"],
    "tools.estimate": ["estimate_distance"],
    "tools.max_sliced": ["max_sliced_wasserstein"],
    "tools.morph": ["morph"],
    "tools.pairwise": ["pairwise_distances"],
}
_HOMES = {name: home for home, names in _NAMES_IN.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
