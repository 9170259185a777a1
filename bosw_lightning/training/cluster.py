"""Builds the Trainer for whichever way the processes were started, and lets the ranks agree on when to stop."""

import contextlib
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import distributed

from .._support.errors import BoswError, log

PARENT_FOLDER = "BOSW_PARENT_RUN_DIR"  # how the ranks that Lightning starts learn the folder


def _launched() -> tuple[str, int, int] | None:
    """Who started the processes, with their number on each node and the number of nodes."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env and "LOCAL_WORLD_SIZE" in env:
        return "torchrun", int(env["LOCAL_WORLD_SIZE"]), int(env["WORLD_SIZE"]) // int(env["LOCAL_WORLD_SIZE"])
    if "SLURM_NTASKS" not in env or env.get("SLURM_JOB_NAME") in ("bash", "interactive"):  # as Lightning decides it
        return None
    tasks, nodes = int(env["SLURM_NTASKS"]), int(env.get("SLURM_NNODES", 1))
    if tasks > 1 and env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env:
        raise BoswError(f"the Slurm job has {tasks} tasks, but only this one was started. Put srun before the command.")
    if tasks % nodes:
        raise BoswError(f"Slurm's {tasks} tasks do not divide over {nodes} nodes. Use --ntasks-per-node.")
    env.setdefault("SLURM_NTASKS_PER_NODE", str(tasks // nodes))
    return "Slurm", tasks // nodes, nodes


def _misfit(error: Exception) -> BoswError:
    return BoswError(f"the --trainer options do not fit: {' '.join(str(error).split())}")


@contextlib.contextmanager
def explaining_options() -> Iterator[None]:
    """Lightning refuses some options only once it has seen the data."""
    try:
        yield
    except (MisconfigurationException, ValueError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("lightning."):
            raise _misfit(error) from None
        raise


def build_trainer(options: dict[str, Any]) -> Trainer:
    options, launched = dict(options), _launched()
    if launched:
        options["devices"] = launched[1] if options["devices"] == "auto" else options["devices"]
        options["num_nodes"] = launched[2] if options["num_nodes"] == 1 else options["num_nodes"]
    for name in ("enable_checkpointing", "use_distributed_sampler", "overfit_batches", "fast_dev_run", "barebones"):
        if options[name]:
            raise BoswError(
                f"--trainer.{name} does not go with exact resume. Leave it out; for a trial, use --dry_run."
            )
    options["enable_progress_bar"] = False
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError) as error:
        raise _misfit(error) from None
    if launched and (trainer.num_devices, trainer.num_nodes) != launched[1:]:
        raise BoswError(
            f"{launched[0]} started {launched[1]} task(s) per node on {launched[2]} node(s), but --trainer.devices is "
            f"{trainer.num_devices} and --trainer.num_nodes is {trainer.num_nodes}. Make them equal."
        )
    if launched and (visible := torch.cuda.device_count()) > trainer.num_devices and trainer.is_global_zero:
        log.warning(f"{launched[0]} started {launched[1]} task(s) on a node with {visible} GPUs. Each task drives one.")
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy) and not (
        type(strategy) is DDPStrategy and strategy._start_method == "popen"
    ):
        raise BoswError(f"--trainer.strategy {options['strategy']} is not supported. Use auto or ddp.")
    if options["sync_batchnorm"] and trainer.world_size > 1 and strategy.root_device.type == "cpu":
        raise BoswError("--trainer.sync_batchnorm needs GPUs. Leave it out on CPUs.")
    # Lightning's own handlers save in mid-step or exit with 0, and its check waits for the device at each step.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
    return trainer


class Agreement:
    """The largest of each number over all ranks. It goes through the CPUs, so that no rank waits for its GPU."""

    def __init__(self, trainer: Trainer) -> None:
        self.alone = trainer.world_size == 1
        self.group = (
            None if self.alone or distributed.get_backend() == "gloo" else distributed.new_group(backend="gloo")
        )

    def __call__(self, *numbers: int) -> list[int]:
        if self.alone:
            return list(numbers)
        values = torch.tensor([int(number) for number in numbers])
        distributed.all_reduce(values, distributed.ReduceOp.MAX, self.group)
        return values.tolist()


def leave_together(trainer: Trainer) -> None:
    """Close the ranks' connections while all are alive, and wait for those that Lightning started."""
    if distributed.is_available() and distributed.is_initialized():
        distributed.barrier()
        distributed.destroy_process_group()
    for process in getattr(trainer.strategy.launcher, "procs", []):
        process.wait()


class StopSignals:
    """Turns SIGTERM, Slurm's SIGUSR1 and Ctrl-C into a flag, which is read between steps."""

    def __init__(self) -> None:
        self.received, self._when = 0, 0.0

    def _note(self, number: int, _: Any) -> None:
        if not self.received:
            self.received, self._when = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._when > 3:  # the user insists
            os._exit(128 + number)

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        names = ("SIGTERM", "SIGINT", "SIGUSR1") if threading.current_thread() is threading.main_thread() else ()
        before = {n: signal.signal(n, self._note) for name in names if (n := getattr(signal, name, None))}
        try:
            yield
        finally:
            for number, handler in before.items():  # a launcher may repeat its signal while the run winds up
                signal.signal(number, signal.SIG_IGN if self.received else handler)
