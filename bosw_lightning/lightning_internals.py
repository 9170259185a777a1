"""Every use of what Lightning, its parser and its loaders do not make public.

``tests/test_lightning_internals.py`` fails when any of it moves.
"""

import logging
import warnings
from argparse import Action, ArgumentParser
from subprocess import Popen
from typing import Any

from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy

LOADER_MODULES = ("torch.utils.data.dataloader", "torch.utils.data._utils.signal_handling")  # they report a dead worker


def batches_done(trainer: Trainer) -> int:
    """In the current epoch, those before a resume included."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.completed


def is_last_step(trainer: Trainer) -> bool:
    """From the end of a training batch on. With several optimisers, the count of steps alone would not tell."""
    progress = trainer.fit_loop.epoch_loop.batch_progress
    ends_epoch = progress.is_last_batch or progress.current.ready >= trainer.num_training_batches
    return 0 < trainer.max_steps <= trainer.global_step or (
        ends_epoch and trainer.current_epoch + 1 == trainer.max_epochs
    )


def logs_this_step(trainer: Trainer) -> bool:
    """Whether what ``self.log`` is given now will reach the loggers."""
    return trainer._logger_connector.should_update_logs


def logger_step(trainer: Trainer) -> int:
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def align_logger_step(trainer: Trainer) -> None:
    """On a resume, Lightning counts one step too many for its loggers."""
    trainer.fit_loop.epoch_loop._batches_that_stepped = trainer.global_step


def leave_signals_alone(trainer: Trainer) -> None:
    """Lightning's handlers save in mid-step or exit with 0, and checking for them waits for the device."""
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def is_plain_ddp(trainer: Trainer) -> bool:
    """DDP whose ranks run the command line again, and are not forked or spawned."""
    return type(trainer.strategy) is DDPStrategy and trainer.strategy._start_method == "popen"


def started_ranks(trainer: Trainer) -> list[Popen]:
    """The processes that Lightning itself has started."""
    return getattr(trainer.strategy.launcher, "procs", [])


def _counters(count: int) -> dict[str, int]:
    return dict.fromkeys(("ready", "started", "processed", "completed"), count)


def position(trainer: Trainer) -> tuple[int, int]:
    """The epochs that are over, and the batches that are done of the next. It holds until an epoch's last hook."""
    done = batches_done(trainer)
    is_last = trainer.fit_loop.epoch_loop.batch_progress.is_last_batch
    is_over = done >= trainer.num_training_batches or (
        is_last and done == trainer.fit_loop.epoch_loop.batch_progress.current.ready
    )
    return (trainer.current_epoch + 1, 0) if is_over else (trainer.current_epoch, done)


def settle_counters(trainer: Trainer, checkpoint: dict[str, Any], epoch: int, done: int) -> None:
    """Make the loop's counters say "between two batches", which is the one state that Lightning resumes exactly."""
    progress = trainer.fit_loop.epoch_loop.batch_progress
    begun = epoch + (done > 0)
    epochs = _counters(epoch) | {"ready": begun, "started": begun}
    loop = checkpoint["loops"]["fit_loop"]
    loop["epoch_progress"] = {"total": epochs, "current": dict(epochs)}
    for name, total, current in (("epoch_loop", progress.total.completed, done), ("epoch_loop.val_loop", 0, 0)):
        loop[f"{name}.batch_progress"] = {
            "total": _counters(total),
            "current": _counters(current),
            "is_last_batch": False,
        }
    checkpoint["epoch"] = epoch


def options_in(parser: ArgumentParser) -> list[Action]:
    return parser._actions


def accepts(parser: ArgumentParser, action: Action, value: object) -> bool:
    """Whether jsonargparse takes this value for one of its options."""
    from jsonargparse._common import parser_context

    try:
        with parser_context(parent_parser=parser, load_value_mode="yaml"):  # type: ignore[arg-type]
            action._check_type(value)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        return False
    return True


def type_of(action: Action) -> object:
    """None for an option that has no annotation."""
    return getattr(action, "_typehint", None)


def datamodule_of(module: LightningModule) -> object:
    """None where the module has no trainer, and the public property would raise."""
    return getattr(module._trainer, "datamodule", None)


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric.strategies.launchers").setLevel(logging.INFO)  # its line on a rank that died
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for message in (
        ".*The `srun` command",
        "You're resuming from a checkpoint that ended",
        ".*LeafSpec",
        "Total length of `list` across ranks is zero",  # nothing is left to validate on, which the run says itself
        "GPU available but not used",
    ):
        warnings.filterwarnings("ignore", message)
