"""torchmetrics for batches of pairs of clouds. Each is a mean over the clouds of all batches and ranks."""

from .clouds import ExactTransport, Reconstruction, reconstruction_scores

__all__ = ["ExactTransport", "Reconstruction", "reconstruction_scores"]
