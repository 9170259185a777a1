"""Counts what a whole `bosw train` would ask of a GPU in each step: launches, reads from it, and copies to it.

python benchmarks/launches.py [--config ae_best.yaml] [--json] [further flags of bosw train]

It needs no GPU. torch's `meta` device, whose tensors have shapes and no values, takes the GPU's place. A launch is an
operator that is no view, or one of our Triton kernels. A library may split an operator into a few kernels, so
deploy/check_gpu.py reports the true count on a device.
"""

import argparse
import collections
import contextlib
import io
import json
import statistics
import sys
import tempfile
from unittest import mock

import lightning
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from measure import print_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from bosw_lightning import cli
from bosw_lightning.nn.ops.backends import choice
from bosw_lightning.nn.ops.backends.triton import launch

STEPS = 14
LOGGED_EVERY = 5
FREE = ("empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "_unsafe_view", "resize_", "set_")
counts = collections.Counter()
steps = []


def is_free(operator, result):
    is_empty = isinstance(result, torch.Tensor) and not result.numel()
    is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
    return is_empty or is_view or operator.overloadpacket.__name__ in FREE


class Counting(TorchDispatchMode):
    """What is read from the device comes back as ones."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = operator.overloadpacket.__name__
        inputs = [part for part in tree_leaves((args, kwargs)) if isinstance(part, torch.Tensor)]
        if name == "_local_scalar_dense" and args[0].is_meta:
            counts["read"] += 1
            return torch.ones((), dtype=args[0].dtype).item()
        if name == "_to_copy" and args[0].is_meta and kwargs.get("device") == torch.device("cpu"):
            counts["read"] += 1
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        result = operator(*args, **kwargs)
        if any(isinstance(part, torch.Tensor) and part.is_meta for part in [*inputs, *tree_leaves(result)]):
            if name in ("_to_copy", "copy_") and any(part.is_cpu for part in inputs):
                counts["copy"] += 1
            elif not is_free(operator, result):
                counts[name] += 1
        return result


class Steps(lightning.Callback):
    def on_train_start(self, trainer, task):
        for optimizer in trainer.optimizers:  # the forms that it takes on a GPU
            optimizer.param_groups[0]["foreach" if isinstance(optimizer, torch.optim.SGD) else "fused"] = True

    def on_train_batch_start(self, trainer, *_):
        steps.append(counts.copy())
        counts.clear()
        if len(steps) > STEPS:
            raise SystemExit


def count(flags):
    stand_ins = [
        mock.patch.object(SingleDeviceStrategy, "root_device", torch.device("meta")),
        mock.patch.object(CPUAccelerator, "setup_device"),
        mock.patch("torch.optim.adam._device_dtype_check_for_fused"),
        mock.patch.dict(choice._chosen, meta="triton"),
        mock.patch.object(choice, "_fault_of_triton", return_value=""),
        mock.patch.object(launch, "can_read", return_value=True),
        mock.patch.object(launch.Program, "run", lambda program, *_: counts.update([program.kernel.__name__])),
    ]
    with contextlib.ExitStack() as stack:
        for context in [*stand_ins, Counting(), contextlib.redirect_stdout(io.StringIO())]:
            stack.enter_context(context)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        own = ["--demo=true", "--wandb.mode=disabled", f"--run_dir={folder}", "--trainer.accelerator=cpu"]
        own += [f"--trainer.log_every_n_steps={LOGGED_EVERY}", '--trainer.callbacks=[{"class_path": "__main__.Steps"}]']
        with contextlib.suppress(SystemExit):
            cli.run(["train", *own, "--trainer.num_sanity_val_steps=0", "--data.batch_size=16", *flags])
    if len(steps) <= STEPS:
        sys.exit("The run ended early.")
    return [step for number, step in enumerate(steps) if number > 2 and number % LOGGED_EVERY], steps[LOGGED_EVERY]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--config", default="ae_best.yaml")
    parser.add_argument("--json", action="store_true")
    options, flags = parser.parse_known_args()
    plain, logged = count([f"--config={options.config}", *flags])
    totals = {
        "launches a step": statistics.median(step.total() - step["read"] - step["copy"] for step in plain),
        "reads between logged steps": sum(step["read"] for step in plain),
        "copies between logged steps": sum(step["copy"] for step in plain),
        "reads in a logged step": logged["read"],
    }
    if options.json:
        return print(json.dumps(totals))
    print_table(["operator", "launches"], [list(row) for row in plain[-1].most_common(25)])
    print_table([options.config, "count"], [list(row) for row in totals.items()])


if __name__ == "__main__":
    main()
