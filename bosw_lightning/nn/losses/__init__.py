"""Losses between batches of clouds. Each is a torch module that needs no Lightning."""

from .base import CloudLoss
from .chamfer import ChamferLoss, SlicedChamferLoss
from .emd import EMDLoss
from .sliced import SlicedWassersteinLoss

LOSSES: dict[str, type[CloudLoss]] = {
    "sliced": SlicedWassersteinLoss,
    "chamfer": ChamferLoss,
    "emd": EMDLoss,
    "sliced_chamfer": SlicedChamferLoss,
}

__all__ = [
    "LOSSES",
    "ChamferLoss",
    "CloudLoss",
    "EMDLoss",
    "SlicedChamferLoss",
    "SlicedWassersteinLoss",
]
