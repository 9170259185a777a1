"""One run, from its settings to its exit code: a task, a stock Trainer, and our callbacks and loggers."""

import logging
import os
import signal
import warnings
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers.logger import DummyLogger

from .._support.errors import BoswError, log, option
from ..io.checkpoint import LAST
from .checkpointer import Checkpointer
from .cluster import PARENT_FOLDER, build_trainer, explaining_failures, follow_first_rank, leading_ranks, leave_together
from .csv_logger import MetricsFile
from .dry_run import DryRun
from .folder import RunFolder, default_folder
from .hardware import Hardware
from .monitor import AlignedSteps, StepBar, WandbMonitor
from .plan import Plan, plan_run
from .settings import Settings
from .stopping import Halt, seconds_allowed
from .summary import DEMO, print_summary, write_summary
from .wandb_logger import WandbRunLogger


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric.strategies.launchers").setLevel(logging.INFO)  # its line on a rank that died
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for message in (
        ".*The `srun` command",
        "You're resuming from a checkpoint that ended",
        ".*LeafSpec",
        "GPU available but not used",
    ):
        warnings.filterwarnings("ignore", message)


def train(settings: Settings) -> int:
    quieten_lightning()
    follow_first_rank()
    values, inherited = settings.values, os.environ.get(PARENT_FOLDER)
    path = Path(inherited or values["run_dir"] or default_folder(values["task"], settings.selector.name)).expanduser()
    trainer = build_trainer(settings.trainer | {"default_root_dir": settings.trainer["default_root_dir"] or str(path)})
    folder = RunFolder(path)
    try:
        if trainer.is_global_zero:
            folder.claim()
        else:
            log.setLevel(logging.ERROR)
        with explaining_failures(), leading_ranks(trainer, str(path.absolute())):
            _run(settings, trainer, folder)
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


def _run(settings: Settings, trainer: Any, folder: RunFolder) -> None:
    if settings.values["demo"]:
        log.info(DEMO)
    seconds = seconds_allowed(settings.trainer["max_time"])
    plan = plan_run(settings, trainer, folder, resumes=not trainer.fast_dev_run)
    log.info(plan.job.describe())
    trainer.callbacks.append(hardware := Hardware(plan.resumed.checkpoint.get("hardware", {}) if plan.resumed else {}))
    if trainer.fast_dev_run or settings.values["dry_run"]:
        _try_out(plan, trainer, folder)
    elif not plan.is_finished(trainer):
        _fit(plan, trainer, folder, hardware, seconds)
    elif trainer.is_global_zero and plan.resumed:
        log.info(
            f"This run has finished, at step {plan.done}. "
            f"A larger {option('trainer.max_epochs')} or max_steps extends it."
        )
        summary = folder.summary()
        if not summary.get("finished") or summary.get("step") != plan.done:  # it was killed at its very end
            plan.job.task.load_state_dict(plan.resumed.checkpoint["state_dict"])
            plan.job.task.on_load_checkpoint(plan.resumed.checkpoint)
            plan.job.save_results(folder.path, plan.done)
            write_summary(folder, _facts(plan, hardware), MetricsFile(folder, plan.done).latest, plan.done, True)
        print_summary(folder)


def _facts(plan: Plan, hardware: Hardware) -> dict[str, Any]:
    named = {"task": plan.identity["task"], "selector": plan.identity["selector.name"]}
    return named | {"demo": plan.settings.values["demo"]} | hardware.facts


def _try_out(plan: Plan, trainer: Any, folder: RunFolder) -> None:
    """A few steps, with nothing written."""
    dry_run = None if trainer.fast_dev_run else DryRun()
    trainer.callbacks += [dry_run] if dry_run else []
    trainer.fit(plan.job.task, datamodule=plan.job.datamodule)
    if trainer.is_global_zero and dry_run:
        print(dry_run.report(trainer, folder.path, plan.done))
    elif trainer.is_global_zero:
        scores = ", ".join(f"{name} {float(value):.5g}" for name, value in trainer.callback_metrics.items())
        print(f"{trainer.global_step} step(s) ran, and nothing was written. {scores}")


def _fit(plan: Plan, trainer: Any, folder: RunFolder, hardware: Hardware, seconds: float) -> None:
    settings, job, metrics, wandb = plan.settings, plan.job, None, None
    if trainer.is_global_zero:
        log.info(f"The run's folder is {folder.path}." + f" Resuming from step {plan.done}." * bool(plan.resumed))
        values = settings.values | {"seed_everything": plan.identity["seed_everything"], "run_dir": None}
        folder.begin(values)
        metrics = MetricsFile(folder, plan.done)
        wandb = WandbRunLogger(settings.wandb, folder.path, values, bool(values["demo"]))
        trainer.loggers = [*trainer.loggers, metrics, wandb]
        trainer.callbacks += [WandbMonitor(wandb, job)] * (wandb.run is not None)
        trainer.callbacks += [StepBar(metrics.latest)] * (settings.trainer["enable_progress_bar"] is not False)
    else:  # Lightning expects all ranks to have loggers, or none
        trainer.loggers = [*trainer.loggers, DummyLogger()]
    notes = {"settings": plan.identity, "hardware": hardware.facts}
    start = plan.resumed and plan.resumed.path.absolute()
    saver = Checkpointer(folder, settings.checkpoint, notes, plan.resumed and plan.resumed.checkpoint, metrics, seconds)
    trainer.callbacks = [AlignedSteps(), *trainer.callbacks, saver]
    trainer.strategy.checkpoint_io, plan.resumed, code = saver.handover, None, 1

    def conclude(step: int, finished: bool, results: bool) -> None:
        assert metrics is not None
        metrics.flush(step, sync=True)
        if results:
            job.save_results(folder.path, step)
        write_summary(folder, _facts(plan, hardware), metrics.latest, step, finished)
        if results:
            print_summary(folder)

    try:
        with saver.signals.caught():
            trainer.fit(job.task, datamodule=job.datamodule, ckpt_path=start)
            if metrics:
                conclude(trainer.global_step, trainer.global_step == trainer.estimated_stepping_batches, results=True)
        code = 0
    except Halt as halt:
        if metrics and not halt.error:
            code = 128 + halt.signal if halt.signal else 0
            conclude(saver.saved_step, finished=False, results=not halt.signal)
            cause = signal.Signals(halt.signal).name if halt.signal else option("trainer.max_time")
            log.warning(
                f"Stopped by {cause} at step {saver.saved_step}; nothing is lost. "
                f"To go on, run the same command with {option('run_dir')} {folder.path}"
            )
        raise
    finally:
        if wandb:
            wandb.finish(code, folder.checkpoints / LAST if code == 0 else None)
