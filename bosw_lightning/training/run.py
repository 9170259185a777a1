"""One run, from its settings to its exit code: a task, a stock Trainer, and our callbacks and loggers."""

import logging
import os
import signal
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.machine import keep_freed_memory
from bosw_lightning.lightning_internals import quieten_lightning
from bosw_lightning.stored.checkpoints import LAST
from bosw_lightning.stored.migrate import Checkpoint

from .checkpointer import Checkpointer
from .cluster import PARENT_FOLDER, build_trainer, explaining_failures, follow_first_rank, leading_ranks, leave_together
from .csv_logger import MetricsFile
from .dry_run import DryRun
from .folder import RunFolder, named_folder, new_folder
from .identity import identity_of, require_same
from .job import Job, seed_of
from .monitor import Hardware, Pace, StepBar, WandbMonitor
from .replay import Replay
from .settings import Settings
from .stopping import Halt, seconds_allowed
from .summary import DEMO, print_summary, write_summary
from .wandb_logger import WandbRunLogger

_LIGHTNINGS_EPOCHS = 1000  # where neither epochs nor steps are limited


def train(settings: Settings) -> int:
    quieten_lightning()
    keep_freed_memory()
    follow_first_rank()
    is_started_rank = PARENT_FOLDER in os.environ
    selector = settings.selector.name if "selector" in settings.linked else ""
    path = named_folder(settings.values["run_dir"]) or new_folder(settings.values["task"], selector)
    trainer = build_trainer(settings.trainer | {"default_root_dir": settings.trainer["default_root_dir"] or str(path)})
    folder = RunFolder(path)
    try:
        if trainer.is_global_zero:
            folder.claim()
        else:
            log.setLevel(logging.ERROR)
        with explaining_failures(), leading_ranks(trainer, str(path.absolute())):
            Run(settings, trainer, folder).go()
    except Halt as halt:
        leave_together(trainer)
        if is_started_rank:  # Lightning kills the first rank outright if one that it started exits otherwise
            return 0
        if halt.error and trainer.is_global_zero:
            raise BoswError(halt.error) from None
        return halt.exit_code
    finally:
        folder.release()
    leave_together(trainer)
    return 0


class Run:
    """Making one settles and checks everything, and writes nothing."""

    def __init__(self, settings: Settings, trainer: Any, folder: RunFolder) -> None:
        self.settings = settings
        self.trainer = trainer
        self.folder = folder
        if settings.values["demo"]:
            log.info(DEMO)
        self.resumed = None if trainer.fast_dev_run else folder.resume_point()
        if self.resumed and "settings" not in self.resumed.checkpoint:
            raise BoswError(
                f"{self.resumed.path} is from a Trainer of your own. "
                f"Start from it with {option('init_from')}, in a new folder."
            )
        checkpoint = self.resumed.checkpoint if self.resumed else {}
        self.done = checkpoint.get("global_step", 0)
        self.hardware = Hardware(checkpoint.get("hardware", {}))
        self.kept_defaults = checkpoint.get("kept_defaults", {})

        self.job = Job(settings, seed_of(settings, folder.path, checkpoint), checkpoint)
        self.job.check(trainer)
        self.identity = identity_of(self.job)
        if checkpoint:
            require_same(folder, checkpoint, self.identity, self.job)
        if self.job.data:
            log.info(self.job.data.summary())

    def go(self) -> None:
        trainer = self.trainer
        seconds = seconds_allowed(self.settings.trainer["max_time"])
        trainer.callbacks = [Replay(self.job.seed, trainer), Pace(), *trainer.callbacks, self.hardware]
        if trainer.fast_dev_run or self.settings.values["dry_run"]:
            self._try_out()
        elif not self.resumed or not self._has_finished(self.resumed.checkpoint):
            self._fit(seconds)
        elif trainer.is_global_zero:
            self._recall(self.resumed.checkpoint)

    def _has_finished(self, checkpoint: Checkpoint) -> bool:
        steps = self.trainer.max_steps
        epochs = self.trainer.max_epochs or (_LIGHTNINGS_EPOCHS if steps < 0 else -1)
        return checkpoint.get("stopped_early") or 0 < steps <= self.done or 0 < epochs <= checkpoint.get("epoch", 0)

    def _recall(self, checkpoint: Checkpoint) -> None:
        if checkpoint.get("stopped_early"):
            more = "A callback stopped it."
        else:
            more = f"A larger {option('trainer.max_epochs')} or max_steps extends it."
        log.info(f"This run has finished, at step {self.done}. {more}")
        summary = self.folder.summary()
        if summary.get("finished") and summary.get("step") == self.done:
            print_summary(self.folder)
            return
        self.job.task.on_load_checkpoint(checkpoint)  # it was killed at its very end
        self.job.task.load_state_dict(checkpoint["state_dict"])
        self._conclude(MetricsFile(self.folder, self.done), self.done, finished=True, results=True)

    def _conclude(self, metrics: MetricsFile, step: int, finished: bool, results: bool) -> None:
        metrics.flush(step, sync=True)
        if results:
            self.job.task.save_results(self.folder.path, self.job.data, step)
        facts = {"task": self.identity["task"], "selector": self.identity.get("selector.name")}
        facts |= {"demo": self.settings.values["demo"]} | self.hardware.facts
        write_summary(self.folder, facts, metrics.latest, step, finished)
        if results:
            print_summary(self.folder)

    def _try_out(self) -> None:
        """A few steps, with nothing written."""
        trainer = self.trainer
        dry_run = DryRun()
        if not trainer.fast_dev_run:
            trainer.callbacks.append(dry_run)
        trainer.fit(self.job.task, datamodule=self.job.datamodule)
        if not trainer.is_global_zero:
            return
        if trainer.fast_dev_run:
            scores = ", ".join(f"{name} {float(value):.5g}" for name, value in trainer.callback_metrics.items())
            print(f"{trainer.global_step} step(s) ran, and nothing was written. {scores}")
        else:
            print(dry_run.report(trainer, self.folder.path, self.done))

    def _start_logging(self) -> tuple[MetricsFile | None, WandbRunLogger | None]:
        """Only the first rank logs."""
        trainer = self.trainer
        if not trainer.is_global_zero:
            trainer.loggers = [*trainer.loggers, DummyLogger()]  # all ranks need a logger, or none
            return None, None
        resuming = f" Resuming from step {self.done}." if self.resumed else ""
        log.info(f"The run's folder is {self.folder.path}.{resuming}")
        values = self.settings.values | {"seed_everything": self.job.seed, "run_dir": None}
        self.folder.begin(values)
        metrics = MetricsFile(self.folder, self.done)
        wandb = WandbRunLogger(self.settings.wandb, self.folder.path, values, bool(values["demo"]))
        trainer.loggers = [*trainer.loggers, metrics, wandb]
        if self.settings.trainer["enable_progress_bar"] is not False:
            trainer.callbacks.append(StepBar(metrics.latest, self.job.task.monitor))
        return metrics, wandb

    def _start_saving(self, metrics: MetricsFile | None, seconds: float) -> Checkpointer:
        notes = {"task": self.identity["task"], "settings": self.identity, "hardware": self.hardware.facts}
        notes["kept_defaults"] = self.kept_defaults
        checkpoint = self.resumed.checkpoint if self.resumed else None
        saver = Checkpointer(self.folder, self.job, notes, checkpoint, metrics, seconds)
        self.trainer.callbacks.insert(0, saver)  # before any callback that has a state
        self.trainer.strategy.checkpoint_io = saver.io
        self.resumed = None  # so that the checkpoint's memory is freed once Lightning has loaded it
        return saver

    def _fit(self, seconds: float) -> None:
        start = self.resumed.path.absolute() if self.resumed else None
        metrics, wandb = self._start_logging()
        saver = self._start_saving(metrics, seconds)
        if wandb and wandb.run:
            self.trainer.callbacks.insert(0, WandbMonitor(wandb, self.job.data))
        exit_code = 1
        try:
            with saver.signals.caught():
                self.trainer.fit(self.job.task, datamodule=self.job.datamodule, ckpt_path=start)
                if metrics:
                    self._conclude(metrics, self.trainer.global_step, finished=True, results=True)
            exit_code = 0
        except Halt as halt:
            if metrics and not halt.error:
                exit_code = halt.exit_code
                self._conclude(metrics, saver.saved_step, finished=False, results=not halt.signal)
                cause = signal.Signals(halt.signal).name if halt.signal else option("trainer.max_time")
                how = "again." if self.settings.values["run_dir"] else f"with {option('run_dir')} {self.folder.path}"
                log.warning(
                    f"Stopped by {cause} at step {saver.saved_step}; nothing is lost. "
                    f"To go on, run the same command {how}"
                )
            raise
        finally:
            if wandb:
                wandb.finish(exit_code, self.folder.checkpoints / LAST if exit_code == 0 else None)
