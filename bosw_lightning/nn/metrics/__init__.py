"""The field's scores, as torchmetrics. docs/scoring.md defines them."""

from .generation import GenerationScores
from .reconstruction import ReconstructionScores

__all__ = ["GenerationScores", "ReconstructionScores"]
