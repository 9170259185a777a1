"""Callbacks that make trouble at a chosen step, given to a run as --trainer.callbacks."""

import multiprocessing
import os
import resource
import shutil
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback


class SignalAt(Callback):
    """Sends a real signal in the middle of a step: to one rank, or to the whole job with its loader workers."""

    def __init__(self, step: int, name: str = "SIGTERM", rank: int = 0, group: bool = False):
        self.step, self.number, self.rank, self.group = step, getattr(signal, name), rank, group

    def on_before_backward(self, trainer, pl_module, loss):
        if trainer.global_step + 1 == self.step and trainer.global_rank == self.rank:
            os.kill(0 if self.group else os.getpid(), self.number)


class SpoilAt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_before_optimizer_step(self, trainer, pl_module, optimizer):
        if trainer.global_step + 1 == self.step:
            next(pl_module.parameters()).grad.fill_(torch.nan)


class FillDiskAt(Callback):
    """From this step on, the system refuses to let any file grow past a megabyte."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step + 1 == self.step:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))


class ReplaceFolderAt(Callback):
    """Deletes the run's folder, and leaves in its place what a new job would."""

    def __init__(self, step: int, folder: str):
        self.step, self.folder = step, Path(folder)

    def on_before_backward(self, trainer, pl_module, loss):
        if trainer.global_step + 1 == self.step:
            shutil.rmtree(self.folder)
            self.folder.mkdir()
            (self.folder / ".lock").touch()


class KillWorkerAt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_before_backward(self, trainer, pl_module, loss):
        if trainer.global_step + 1 == self.step:
            multiprocessing.active_children()[0].kill()


class FailAt(Callback):
    """Raises what torch does after a fatal error on a GPU."""

    def __init__(self, step: int):
        self.step = step

    def on_before_backward(self, trainer, pl_module, loss):
        if trainer.global_step + 1 == self.step:
            raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")
