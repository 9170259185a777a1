"""The LightningModules: the autoencoder, the gradient flow and colour transfer."""

from .autoencoder import Autoencoder
from .color import ColorTransfer
from .flow import GradientFlow

__all__ = ["Autoencoder", "ColorTransfer", "GradientFlow"]
