"""Train on point clouds, score clouds and meshes, and solve optimal transport.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import SelectorCallback
    from .core.scoring.scoring import score
    from .datamodules.batch import CloudBatch
    from .datamodules.clouds import ModelNet40DataModule, PointCloudDataModule, ShapeNetDataModule
    from .functional import (
        chamfer_distance,
        distance_to_mesh,
        earth_movers_distance,
        nearest_neighbours,
        optimal_matching,
        optimal_transport,
        slice_costs,
        sliced_wasserstein,
        solve_transport,
    )
    from .inference import load_model
    from .nn.directions import Selector
    from .nn.losses import ChamferLoss, EMDLoss, SlicedChamferLoss, SlicedWassersteinLoss
    from .nn.metrics import GenerationScores, ReconstructionScores
    from .nn.tools.barycenter import barycenter
    from .nn.tools.estimate import estimate_distance
    from .nn.tools.max_sliced import max_sliced_wasserstein
    from .nn.tools.morph import morph
    from .nn.tools.pairwise import pairwise_distances
    from .tasks import Autoencoder, Classifier, ColorTransfer, GradientFlow

__version__ = "0.5.0"

_MODULE_OF = {
    "Autoencoder": "tasks",
    "ChamferLoss": "nn.losses",
    "Classifier": "tasks",
    "CloudBatch": "datamodules.batch",
    "ColorTransfer": "tasks",
    "EMDLoss": "nn.losses",
    "GenerationScores": "nn.metrics",
    "GradientFlow": "tasks",
    "ModelNet40DataModule": "datamodules.clouds",
    "PointCloudDataModule": "datamodules.clouds",
    "ReconstructionScores": "nn.metrics",
    "Selector": "nn.directions",
    "SelectorCallback": "callback",
    "ShapeNetDataModule": "datamodules.clouds",
    "SlicedChamferLoss": "nn.losses",
    "SlicedWassersteinLoss": "nn.losses",
    "barycenter": "nn.tools.barycenter",
    "chamfer_distance": "functional",
    "distance_to_mesh": "functional",
    "earth_movers_distance": "functional",
    "estimate_distance": "nn.tools.estimate",
    "load_model": "inference",
    "max_sliced_wasserstein": "nn.tools.max_sliced",
    "morph": "nn.tools.morph",
    "nearest_neighbours": "functional",
    "optimal_matching": "functional",
    "optimal_transport": "functional",
    "pairwise_distances": "nn.tools.pairwise",
    "score": "core.scoring.scoring",
    "slice_costs": "functional",
    "sliced_wasserstein": "functional",
    "solve_transport": "functional",
}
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
    "distance_to_mesh",
    "earth_movers_distance",
    "estimate_distance",
    "load_model",
    "max_sliced_wasserstein",
    "morph",
    "nearest_neighbours",
    "optimal_matching",
    "optimal_transport",
    "pairwise_distances",
    "score",
    "slice_costs",
    "sliced_wasserstein",
    "solve_transport",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_MODULE_OF[name]}", __name__)
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
