"""Train with the sliced Wasserstein distance, and choose its slicing directions.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SelectorCallback
    from .data.batch import CloudBatch
    from .datamodules import ModelNet40DataModule, PointCloudDataModule, ShapeNetDataModule
    from .directions import Selector
    from .inference import load_model
    from .losses import ChamferLoss, EMDLoss, SlicedChamferLoss, SlicedWassersteinLoss, sliced_wasserstein
    from .metrics import GenerationScores, ReconstructionScores
    from .ops import chamfer_distance, earth_movers_distance, optimal_matching, slice_costs
    from .tasks import Autoencoder, Classifier, ColorTransfer, GradientFlow
    from .tools.barycenter import barycenter
    from .tools.estimate import estimate_distance
    from .tools.max_sliced import max_sliced_wasserstein
    from .tools.morph import morph
    from .tools.pairwise import pairwise_distances

__version__ = "0.3.0"
__all__ = [
    "Autoencoder",
    "ChamferLoss",
    "Classifier",
    "CloudBatch",
    "ColorTransfer",
    "EMDLoss",
    "GenerationScores",
    "GradientFlow",
    "ModelNet40DataModule",
    "PointCloudDataModule",
    "ReconstructionScores",
    "Selector",
    "SelectorCallback",
    "ShapeNetDataModule",
    "SlicedChamferLoss",
    "SlicedWassersteinLoss",
    "barycenter",
    "chamfer_distance",
    "earth_movers_distance",
    "estimate_distance",
    "load_model",
    "max_sliced_wasserstein",
    "morph",
    "optimal_matching",
    "pairwise_distances",
    "slice_costs",
    "sliced_wasserstein",
]

_NAMES_IN = {
    "callback": ["SelectorCallback"],
    "data.batch": ["CloudBatch"],
    "datamodules": ["ModelNet40DataModule", "PointCloudDataModule", "ShapeNetDataModule"],
    "directions": ["Selector"],
    "inference": ["load_model"],
    "losses": ["ChamferLoss", "EMDLoss", "SlicedChamferLoss", "SlicedWassersteinLoss", "sliced_wasserstein"],
    "metrics": ["GenerationScores", "ReconstructionScores"],
    "ops": ["chamfer_distance", "earth_movers_distance", "optimal_matching", "slice_costs"],
    "tasks": ["Autoencoder", "Classifier", "ColorTransfer", "GradientFlow"],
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
