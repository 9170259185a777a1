"""What a run computes with."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .._support.errors import log
from ..callback import agree_on_backend
from ..ops.backends.choice import prefer
from .devices import device_name


class Hardware(Callback):
    """Settles the back end, and says what the run computes with. On its kind of device, a resumed run keeps its own."""

    def __init__(self, before: dict[str, Any]) -> None:
        self.facts = dict(before)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        device, ranks, precision = trainer.strategy.root_device, trainer.world_size, str(trainer.precision)
        if self.facts.get("device") == device.type:
            prefer(self.facts["backend"], device)
        name, backend = device_name(device), agree_on_backend(trainer)
        self.facts.update(device=device.type, device_name=name, devices=ranks, backend=backend, precision=precision)
        log.info(f"Device: {ranks} x {device.type} ({name}); back end: {backend}; precision: {precision}.")
