"""The LightningModules, by the names that a config's ``task`` picks them with."""

from .autoencoder import Autoencoder
from .classifier import Classifier
from .color import ColorTransfer
from .flow import GradientFlow

TASKS = {kind.task_name: kind for kind in (Autoencoder, Classifier, GradientFlow, ColorTransfer)}

__all__ = ["TASKS", "Autoencoder", "Classifier", "ColorTransfer", "GradientFlow"]
