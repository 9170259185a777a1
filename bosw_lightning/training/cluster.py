"""Builds the Trainer for whichever way the processes were started, and lets the ranks agree on when to stop."""

import contextlib
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch import callbacks as stock
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import distributed

from bosw_lightning.core.errors import BoswError, Crash, first_line, log, option, require_count
from bosw_lightning.lightning_internals import LOADER_MODULES, is_plain_ddp, leave_signals_alone, started_ranks
from bosw_lightning.nn.devices import require_usable_gpu

from .launchers import Launch, launch_of_process, plain_environment

PARENT_FOLDER = "BOSW_PARENT_RUN_DIR"  # how the ranks that Lightning starts learn the folder
_PARENT_ID = "BOSW_PARENT_PID"


def _misfit(error: Exception) -> BoswError:
    return BoswError(f"the {option('trainer')} options do not fit: {' '.join(str(error).split())}")


_INTERFACE = "If that fails or hangs, set GLOO_SOCKET_IFNAME to the interface between the nodes, such as ib0"
_HANDOVER_MODULES = ("multiprocessing.connection", "multiprocessing.reduction")  # by these, a worker's batch arrives
_LONGEST_DETAIL = 300


def _raising_module(error: Exception) -> str:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals.get("__name__", "")


def _cause_of(error: Exception) -> str:
    """Of a crash, or nothing. Torch often raises a plain RuntimeError, which only the module that raised it tells."""
    module = _raising_module(error)
    is_connected = distributed.is_available() and distributed.is_initialized()
    if module in (LOADER_MODULES if isinstance(error, RuntimeError) else _HANDOVER_MODULES):
        return "a data loader's worker died, perhaps for lack of memory"
    if isinstance(error, torch.OutOfMemoryError):
        return "the device ran out of memory; lower the batch size"
    if isinstance(error, torch.AcceleratorError):
        return "the GPU failed"
    if not isinstance(error, RuntimeError):
        return ""
    if isinstance(error, distributed.DistError) or module.startswith(("torch.distributed", "torch.nn.parallel")):
        return (
            "the connection to another rank was lost" if is_connected else f"the ranks could not connect. {_INTERFACE}"
        )
    if is_connected and module.startswith("torch.autograd"):
        return "the backward pass failed, as it does when another rank is lost"
    return ""


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """One line for options that Lightning refuses only once it has seen the data, and for a process that dies."""
    try:
        yield
    except (RuntimeError, OSError, EOFError) as error:
        if not (cause := _cause_of(error)):
            raise
        of_nccl = " ".join(str(error).partition("Last error:")[2].split())[:_LONGEST_DETAIL]
        said = "; ".join(filter(None, [first_line(error), of_nccl]))
        raise Crash(f"{cause} ({said}). The same command resumes from the last checkpoint.") from None
    except (MisconfigurationException, ValueError) as error:
        if _raising_module(error).startswith("lightning."):
            raise _misfit(error) from None
        raise


_UNRESUMABLE = (stock.StochasticWeightAveraging, stock.BatchSizeFinder, stock.LearningRateFinder, stock.ModelPruning)
_UNRESUMABLE += (stock.Checkpoint, stock.Timer, stock.ProgressBar, stock.BaseFinetuning)  # type: ignore[assignment]


def _require_resumable(options: dict[str, Any]) -> None:
    """These save, stop or change the network in ways of their own."""
    extras = [
        extra
        for name in ("callbacks", "plugins")
        for extra in (options[name] if isinstance(options[name], list) else [options[name]])
    ]
    refused = [option(f"trainer.{name}") for name in ("enable_checkpointing", "barebones") if options[name]]
    refused += [type(extra).__name__ for extra in extras if isinstance(extra, (*_UNRESUMABLE, CheckpointIO))]
    if refused:
        raise BoswError(f"{refused[0]} does not go with exact resume. Leave it out, or use a Trainer of your own.")


def _require_launched_size(trainer: Trainer, launched: Launch) -> None:
    if (trainer.num_devices, trainer.num_nodes) != (launched.tasks, launched.nodes):
        raise BoswError(
            f"{launched.launcher} started {launched.tasks} task(s) per node on {launched.nodes} node(s), but "
            f"{option('trainer.devices')} is {trainer.num_devices} and {option('trainer.num_nodes')} is "
            f"{trainer.num_nodes}. Make them equal."
        )
    visible = torch.cuda.device_count()
    if visible > trainer.num_devices and trainer.is_global_zero:
        log.warning(
            f"{launched.launcher} started {launched.tasks} task(s) on a node with {visible} GPUs. Each task drives one."
        )


def _require_supported_devices(trainer: Trainer, options: dict[str, Any]) -> None:
    device = trainer.strategy.root_device
    if not isinstance(trainer.strategy, SingleDeviceStrategy) and not is_plain_ddp(trainer):
        raise BoswError(f"{option('trainer.strategy')} {options['strategy']} is not supported. Use auto or ddp.")
    if options["sync_batchnorm"] and trainer.world_size > 1 and device.type == "cpu":
        raise BoswError(f"{option('trainer.sync_batchnorm')} needs GPUs. Leave it out on CPUs.")
    if device.type == "cuda":
        require_usable_gpu("cuda", device)


def _require_steps(trainer: Trainer) -> None:
    require_count(option("trainer.accumulate_grad_batches"), trainer.accumulate_grad_batches)
    if trainer.check_val_every_n_epoch is not None:
        require_count(option("trainer.check_val_every_n_epoch"), trainer.check_val_every_n_epoch)
    if 0 in (trainer.max_epochs, trainer.max_steps, trainer.limit_train_batches):
        raise BoswError(
            f"{option('trainer.max_epochs')}, max_steps and limit_train_batches cannot be 0. Train at least one step."
        )


def build_trainer(options: dict[str, Any]) -> Trainer:
    options = dict(options)
    launched = launch_of_process()
    if launched and options["devices"] == "auto":
        options["devices"] = launched.tasks
    if launched and options["num_nodes"] == 1:
        options["num_nodes"] = launched.nodes
    _require_resumable(options)
    options["plugins"] = plain_environment(options["plugins"])
    require_usable_gpu(options["accelerator"], None)
    if options["max_time"] is not None and options["max_epochs"] is None:
        options["max_epochs"] = -1
    options |= {"enable_progress_bar": False, "max_time": None}  # the run has a bar and a clock of its own
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError) as error:
        raise _misfit(error) from None

    if launched:
        _require_launched_size(trainer, launched)
    _require_supported_devices(trainer, options)
    _require_steps(trainer)
    leave_signals_alone(trainer)
    return trainer


def follow_first_rank() -> None:
    """A rank that Lightning has started ends when the first one dies. It would wait for it for ever."""
    parent = int(os.environ.get(_PARENT_ID, 0))

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        with contextlib.suppress(OSError):
            print(
                "error: the first rank died, so this one ends. The same command resumes the run.",
                file=sys.stderr,
                flush=True,
            )
        os._exit(1)

    if parent and PARENT_FOLDER in os.environ and hasattr(signal, "SIGKILL"):
        threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def leading_ranks(trainer: Trainer, folder: str) -> Iterator[None]:
    """Tell the ranks that Lightning will start where the run is."""
    if trainer.world_size == 1 or PARENT_FOLDER in os.environ:
        yield
        return
    os.environ |= {PARENT_FOLDER: folder, _PARENT_ID: str(os.getpid())}
    try:
        yield
    finally:
        del os.environ[PARENT_FOLDER], os.environ[_PARENT_ID]


class Agreement:
    """The largest of each number over all ranks. It goes through the CPUs, so that no rank waits for its GPU."""

    def __init__(self, trainer: Trainer) -> None:
        self.alone = trainer.world_size == 1
        self.group = None
        if self.alone or distributed.get_backend() == "gloo":
            return
        if trainer.num_nodes > 1 and "GLOO_SOCKET_IFNAME" not in os.environ:
            log.info(f"The ranks' CPUs connect over the interface that this node's name points to. {_INTERFACE}")
        try:
            self.group = distributed.new_group(backend="gloo")
        except RuntimeError as error:
            raise Crash(f"the ranks' CPUs could not connect ({first_line(error)}). {_INTERFACE}.") from None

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
    for process in started_ranks(trainer):
        process.wait()
