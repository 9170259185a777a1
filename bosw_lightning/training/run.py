"""``bosw train``, from its arguments to its exit code."""

import dataclasses
import logging
import math
import os
import signal
import warnings
import zlib
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import seed_everything

from .._support.errors import BoswError, log, require_count
from .._support.storage import write_json
from ..directions import options_of
from ..io.checkpoint import LAST
from ..losses.sliced import SlicedWassersteinLoss
from ..tasks.flow import GradientFlow
from ..tasks.task import Task
from .cluster import PARENT_FOLDER, build_trainer, explaining_options, leave_together
from .config_files import flatten
from .folder import RunFolder, default_folder
from .keeper import Halt, Keeper
from .records import Records
from .rehearsal import Rehearsal
from .settings import Settings, parse, require_same, result_settings
from .tracking import Tracker

_DEMO = "This is a DEMO on generated input, with a short schedule. For your own data, see `bosw train --help`."


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for message in (
        ".*The `srun` command",
        "You're resuming from a checkpoint that ended",
        ".*LeafSpec",
        "GPU available but not used",
    ):
        warnings.filterwarnings("ignore", message)


def train(args: list[str]) -> int:
    quieten_lightning()
    settings = parse(args)
    values, inherited = settings.values, os.environ.get(PARENT_FOLDER)
    path = Path(inherited or values["run_dir"] or default_folder(values["task"], settings.selector.name)).expanduser()
    trainer = build_trainer(settings.trainer | {"default_root_dir": settings.trainer["default_root_dir"] or str(path)})
    if trainer.world_size > 1:
        os.environ[PARENT_FOLDER] = str(path.absolute())
    folder = RunFolder(path)
    try:
        if trainer.is_global_zero:
            folder.claim()
        else:
            log.setLevel(logging.ERROR)
        with explaining_options():
            _Run(settings, trainer, folder).go()
    except Halt as halt:
        leave_together(trainer)
        if inherited:  # Lightning kills the first rank outright if one that it started exits otherwise
            return 0
        if not halt.error or not trainer.is_global_zero:
            return 128 + halt.signal if halt.signal else 2
        raise BoswError(halt.error) from None
    finally:
        folder.release()
    leave_together(trainer)
    return 0


class _Run:
    def __init__(self, settings: Settings, trainer: Any, folder: RunFolder) -> None:
        self.settings, self.trainer, self.folder, self.demo = settings, trainer, folder, settings.values["demo"]
        if self.demo:
            log.info(_DEMO)
        self.resume_path: Path | None
        self.resumed: dict[str, Any] | None
        self.resume_path, self.resumed = folder.resume_point() or (None, None)
        self.done = self.resumed["global_step"] if self.resumed else 0
        self.seed = self._seed()
        seed_everything(self.seed, verbose=False)
        self.data = settings.kind.datamodule(settings.data, self.seed, self.demo)
        self.task: Task = settings.kind.build(settings.model, self.data, settings.selector, self.seed)
        self._check_trainer()

        selector, built_in = settings.selector, "." not in settings.selector.name
        usual = options_of(selector.name) if built_in else {}
        chosen = {name: getattr(self.task.loss.selector, name) for name in usual} if built_in else selector.options
        if built_in:  # a design that does not exist in this dimension is refused before anything is written
            probe = torch.zeros(1, self.data.dim)
            SlicedWassersteinLoss(selector.name, 1, **chosen)(probe, probe)
        self.identity = result_settings(settings, self.seed, self.data, chosen)
        if self.resumed:
            kinds = {"model": settings.kind.model_options, "data": settings.kind.data_options}
            defaults = flatten({"selector": usual} | {name: dataclasses.asdict(kind()) for name, kind in kinds.items()})
            require_same(folder.path, self.resumed["settings"], self.identity, defaults)

    def _seed(self) -> int:
        seed = self.settings.values["seed_everything"]
        if isinstance(seed, bool):  # any seed will do, but every rank and every resume must get the same
            fresh = zlib.crc32(os.fsencode(self.folder.path.absolute()))
            return self.resumed["settings"]["seed_everything"] if self.resumed else fresh
        require_count("--seed_everything", seed, 0, 2**32 - 1)
        return seed

    def _check_trainer(self) -> None:
        trainer = self.trainer
        require_count("--trainer.accumulate_grad_batches", trainer.accumulate_grad_batches)
        if trainer.check_val_every_n_epoch is not None:
            require_count("--trainer.check_val_every_n_epoch", trainer.check_val_every_n_epoch)
        if 0 in (trainer.max_epochs, trainer.max_steps, trainer.limit_train_batches):
            raise BoswError(
                "--trainer.max_epochs, max_steps and limit_train_batches cannot be 0. Train at least one step."
            )
        if not isinstance(self.task, GradientFlow):
            self.data.batch_size(trainer.world_size)
        elif trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
            raise BoswError(
                "a flow has one pair of clouds, so it runs on one device with no accumulation. Leave those out."
            )
        elif trainer.max_steps < 1:
            raise BoswError("a flow counts steps, not epochs. Set --trainer.max_steps.")

    def _is_finished(self) -> bool:
        trainer, epochs = self.trainer, self.resumed["epoch"] if self.resumed else 0
        return 0 < trainer.max_steps <= self.done or 0 < (trainer.max_epochs or 0) <= epochs

    def go(self) -> None:
        trainer, folder = self.trainer, self.folder
        log.info(self.data.describe())
        if self.settings.values["dry_run"]:
            trainer.callbacks.append(rehearsal := Rehearsal())
            trainer.fit(self.task, datamodule=self.data)
            if trainer.is_global_zero:
                print(rehearsal.report(trainer, folder.path, self.done))
        elif not self._is_finished():
            self._fit()
        elif trainer.is_global_zero:
            assert self.resumed is not None
            log.info(
                f"This run has finished, at step {self.done}. A larger --trainer.max_epochs or max_steps extends it."
            )
            summary = folder.summary()
            if not summary.get("finished") or summary.get("step") != self.done:  # it was killed at its very end
                self.task.load_state_dict(self.resumed["state_dict"])
                self.task.on_load_checkpoint(self.resumed)
                self._conclude(Records(folder.path / "metrics.csv", self.done), self.done, finished=True)
            self._print()

    def _fit(self) -> None:
        trainer, folder, settings = self.trainer, self.folder, self.settings
        records = tracker = None
        if trainer.is_global_zero:
            log.info(f"The run's folder is {folder.path}." + f" Resuming from step {self.done}." * bool(self.resumed))
            values = settings.values | {"seed_everything": self.seed, "run_dir": None}
            folder.begin(values)
            records = Records(folder.path / "metrics.csv", self.done)
            tracker = Tracker(settings.wandb, folder.path, values, self.demo)
        stored = {"settings": self.identity, **self.task.stored()}
        shown = settings.trainer["enable_progress_bar"] is not False
        keeper = Keeper(folder, settings.checkpoint, stored, self.resumed, records, tracker, shown)
        trainer.callbacks.append(keeper)
        trainer.strategy.checkpoint_io = keeper.store
        self.resumed, code = None, 1
        try:
            with keeper.signals.caught():
                trainer.fit(self.task, datamodule=self.data, ckpt_path=self.resume_path and self.resume_path.absolute())
                if records is not None:
                    step = trainer.global_step
                    self._conclude(records, step, finished=step == trainer.estimated_stepping_batches)
                    self._print()
            code = 0
        except Halt as halt:
            if halt.signal and records is not None:
                code = 128 + halt.signal
                self._write_summary(records, keeper.saved_step, finished=False)
                log.warning(
                    f"Stopped by {signal.Signals(halt.signal).name} at step {keeper.saved_step}; nothing is lost. "
                    f"To go on, run the same command with --run_dir {folder.path}"
                )
            raise
        finally:
            if tracker:
                tracker.finish(code, folder.checkpoints / LAST if code == 0 else None)

    def _conclude(self, records: Records, step: int, finished: bool) -> None:
        self.task.save_results(self.folder.path, step)
        self._write_summary(records, step, finished)

    def _write_summary(self, records: Records, step: int, finished: bool) -> None:
        metrics = {name: value if math.isfinite(value) else None for name, value in records.latest().items()}
        summary: dict[str, Any] = {"task": self.identity["task"], "selector": self.identity["selector.name"]}
        summary |= {"demo": self.demo, "finished": finished, "step": step, "metrics": metrics}
        write_json(self.folder.path / "summary.json", summary)

    def _print(self) -> None:
        summary, path = self.folder.summary(), self.folder.path
        print(f"After {summary['step']:,} steps with {summary['selector']}:")
        for name, value in summary["metrics"].items():
            print(f"  {name:<16} {math.nan if value is None else value:.5g}")
        files = [path / "metrics.csv", self.folder.checkpoints / LAST, *path.glob("*.npy"), *path.glob("**/*.png")]
        print(f"Files in {path}:", *(file.relative_to(path) for file in files), sep="\n  ")
        if self.demo:
            print(_DEMO)
