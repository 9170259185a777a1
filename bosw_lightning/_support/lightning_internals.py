"""Every use of what Lightning does not make public.

``tests/test_lightning_internals.py`` fails when any of it moves.
"""

from subprocess import Popen
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy


def batches_done(trainer: Trainer) -> int:
    """In the current epoch, those before a resume included."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.completed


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


def settle_counters(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Make the loop's counters say "between two batches", which is the one state that Lightning resumes exactly."""
    progress, epoch = trainer.fit_loop.epoch_loop.batch_progress, trainer.current_epoch
    done = progress.current.completed
    if done >= trainer.num_training_batches:
        epoch, done = epoch + 1, 0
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


def ends_an_epoch(checkpoint: dict[str, Any]) -> bool:
    """For a checkpoint whose counters are settled."""
    return checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]["completed"] == 0
