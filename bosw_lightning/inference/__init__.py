"""Using a trained network. Nothing here needs Lightning."""

from .model import TrainedModel, load_model

__all__ = ["TrainedModel", "load_model"]
