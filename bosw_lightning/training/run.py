"""One run, from its settings to its exit code: a task, a stock Trainer, and our callbacks and loggers."""

import logging
import os
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.lightning_internals import quieten_lightning
from bosw_lightning.stored.checkpoints import LAST, Checkpoint, Stored

from .checkpointer import Checkpointer
from .cluster import PARENT_FOLDER, build_trainer, explaining_failures, follow_first_rank, leading_ranks, leave_together
from .csv_logger import MetricsFile
from .dry_run import DryRun
from .folder import RunFolder, default_folder
from .identity import Identity, identity_of, require_same
from .job import Job, seed_of
from .monitor import Hardware, Pace, StepBar, WandbMonitor
from .replay import Replay
from .settings import Settings
from .stopping import Halt, seconds_allowed
from .summary import DEMO, print_summary, write_summary
from .wandb_logger import WandbRunLogger


def train(settings: Settings) -> int:
    quieten_lightning()
    follow_first_rank()
    values, inherited = settings.values, os.environ.get(PARENT_FOLDER)
    selector = settings.selector.name if "selector" in settings.linked else ""
    path = Path(inherited or values["run_dir"] or default_folder(values["task"], selector)).expanduser()
    trainer = build_trainer(settings.trainer | {"default_root_dir": settings.trainer["default_root_dir"] or str(path)})
    folder = RunFolder(path)
    try:
        if trainer.is_global_zero:
            folder.claim()
        else:
            log.setLevel(logging.ERROR)
        with explaining_failures(), leading_ranks(trainer, str(path.absolute())):
            Run.planned(settings, trainer, folder).go()
    except Halt as halt:
        leave_together(trainer)
        if inherited:  # Lightning kills the first rank outright if one that it started exits otherwise
            return 0
        if halt.error and trainer.is_global_zero:
            raise BoswError(halt.error) from None
        return 2 if halt.error else 128 + halt.signal if halt.signal else 0
    finally:
        folder.release()
    leave_together(trainer)
    return 0


@dataclass
class Run:
    job: Job
    trainer: Any
    folder: RunFolder
    identity: Identity
    resumed: Stored | None

    @classmethod
    def planned(cls, settings: Settings, trainer: Any, folder: RunFolder) -> "Run":
        if settings.values["demo"]:
            log.info(DEMO)
        resumed = None if trainer.fast_dev_run else folder.resume_point()
        checkpoint = resumed.checkpoint if resumed else None
        if resumed and "settings" not in resumed.checkpoint:
            raise BoswError(
                f"{resumed.path} is from a Trainer of your own. "
                f"Start from it with {option('init_from')}, in a new folder."
            )
        job = Job(settings, seed_of(settings, folder.path, checkpoint), checkpoint)
        job.check(trainer)
        identity = identity_of(job)
        if checkpoint:
            require_same(folder, checkpoint["settings"], identity, job)
        elif settings.values["init_from"]:
            job.start_from(settings.values["init_from"])
        for summary in job.ask("data_summary"):
            log.info(summary)
        return cls(job, trainer, folder, identity, resumed)

    def go(self) -> None:
        trainer, settings, stored = self.trainer, self.job.settings, self.resumed.checkpoint if self.resumed else {}
        self.done, self.hardware = stored.get("global_step", 0), Hardware(stored.get("hardware", {}))
        seconds = seconds_allowed(settings.trainer["max_time"])
        trainer.callbacks = [Replay(self.job.seed, trainer), Pace(), *trainer.callbacks, self.hardware]
        epochs = trainer.max_epochs or (1000 if trainer.max_steps < 0 else -1)  # Lightning's own default
        if trainer.fast_dev_run or settings.values["dry_run"]:
            self._try_out()
        elif not (
            stored.get("stopped_early") or 0 < trainer.max_steps <= self.done or 0 < epochs <= stored.get("epoch", 0)
        ):
            del stored
            self._fit(seconds)
        elif trainer.is_global_zero:
            self._recall(stored)

    def _recall(self, checkpoint: Checkpoint) -> None:
        more = (
            "A callback stopped it."
            if checkpoint.get("stopped_early")
            else f"A larger {option('trainer.max_epochs')} or max_steps extends it."
        )
        log.info(f"This run has finished, at step {self.done}. {more}")
        summary = self.folder.summary()
        if not summary.get("finished") or summary.get("step") != self.done:  # it was killed at its very end
            self.job.task.on_load_checkpoint(checkpoint)
            self.job.task.load_state_dict(checkpoint["state_dict"])
            self._conclude(MetricsFile(self.folder, self.done), self.done, finished=True, results=True)
        else:
            print_summary(self.folder)

    def _conclude(self, metrics: MetricsFile, step: int, finished: bool, results: bool) -> None:
        metrics.flush(step, sync=True)
        if results:
            self.job.ask("save_results", self.folder.path, self.job.data, step)
        facts = {"task": self.identity["task"], "selector": self.identity.get("selector.name")}
        facts |= {"demo": self.job.settings.values["demo"]} | self.hardware.facts
        write_summary(self.folder, facts, metrics.latest, step, finished)
        if results:
            print_summary(self.folder)

    def _try_out(self) -> None:
        """A few steps, with nothing written."""
        trainer, dry_run = self.trainer, None if self.trainer.fast_dev_run else DryRun()
        trainer.callbacks += [dry_run] if dry_run else []
        trainer.fit(self.job.task, datamodule=self.job.datamodule)
        if trainer.is_global_zero and dry_run:
            print(dry_run.report(trainer, self.folder.path, self.done))
        elif trainer.is_global_zero:
            scores = ", ".join(f"{name} {float(value):.5g}" for name, value in trainer.callback_metrics.items())
            print(f"{trainer.global_step} step(s) ran, and nothing was written. {scores}")

    def _start_logging(self) -> tuple[MetricsFile, WandbRunLogger]:
        settings, trainer = self.job.settings, self.trainer
        log.info(
            f"The run's folder is {self.folder.path}.{f' Resuming from step {self.done}.' if self.resumed else ''}"
        )
        values = settings.values | {"seed_everything": self.job.seed, "run_dir": None}
        self.folder.begin(values)
        metrics = MetricsFile(self.folder, self.done)
        wandb = WandbRunLogger(settings.wandb, self.folder.path, values, bool(values["demo"]))
        trainer.loggers = [*trainer.loggers, metrics, wandb]
        if settings.trainer["enable_progress_bar"] is not False:
            trainer.callbacks.append(StepBar(metrics.latest))
        if wandb.run is not None:
            trainer.callbacks.insert(0, WandbMonitor(wandb, self.job.data))
        return metrics, wandb

    def _fit(self, seconds: float) -> None:
        trainer, job, folder = self.trainer, self.job, self.folder
        metrics, wandb = self._start_logging() if trainer.is_global_zero else (None, None)
        if not metrics:  # all ranks need a logger, or none
            trainer.loggers = [*trainer.loggers, DummyLogger()]
        notes = {"task": self.identity["task"], "settings": self.identity, "hardware": self.hardware.facts}
        start, checkpoint = (self.resumed.path.absolute(), self.resumed.checkpoint) if self.resumed else (None, None)
        saver = Checkpointer(folder, job.settings.checkpoint, notes, checkpoint, metrics, seconds)
        trainer.callbacks.insert(int(bool(wandb and wandb.run)), saver)  # before any callback that has a state
        trainer.strategy.checkpoint_io, self.resumed, checkpoint, code = saver.io, None, None, 1
        try:
            with saver.signals.caught():
                trainer.fit(job.task, datamodule=job.datamodule, ckpt_path=start)
                if metrics:
                    self._conclude(metrics, trainer.global_step, finished=True, results=True)
            code = 0
        except Halt as halt:
            if metrics and not halt.error:
                code = 128 + halt.signal if halt.signal else 0
                self._conclude(metrics, saver.saved_step, finished=False, results=not halt.signal)
                cause = signal.Signals(halt.signal).name if halt.signal else option("trainer.max_time")
                log.warning(
                    f"Stopped by {cause} at step {saver.saved_step}; nothing is lost. "
                    f"To go on, run the same command with {option('run_dir')} {folder.path}"
                )
            raise
        finally:
            if wandb:
                wandb.finish(code, folder.checkpoints / LAST if code == 0 else None)
