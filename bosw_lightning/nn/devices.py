"""Makes sure that a job with a GPU uses it."""

import os
import shutil
import subprocess
from pathlib import Path

import torch

from bosw_lightning.core.errors import BoswError, Crash, first_line, option, without_warnings
from bosw_lightning.core.machine import processor_name

_ALLOCATIONS = ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE")
_NONE = ("", "-1", "NoDevFiles")


def nvidia_driver() -> str | None:
    """Its version, if it lists a GPU."""
    if not (program := shutil.which("nvidia-smi")):
        return None
    try:
        query = [program, "--query-gpu=driver_version", "--format=csv,noheader"]
        done = subprocess.run(query, capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip().splitlines()[0][:60] if done.returncode == 0 and done.stdout.strip() else None


def gpu_fault(device: torch.device | None) -> str:
    """Why torch cannot use this job's GPU. Empty if it can, or if the job has none. Only ``device`` is touched."""
    env = os.environ
    if env.get("CUDA_VISIBLE_DEVICES", "0") in _NONE:
        return ""
    with without_warnings() as notices:
        is_available = torch.cuda.is_available()
    if not is_available:
        cause = first_line(Exception(notices[0].message)) if notices else "it finds none"
    else:
        try:
            if device is not None:
                torch.ones(1, device=device).add(1).item()
            return ""
        except RuntimeError as error:  # such as a card that this build has no code for
            cause = first_line(error)
    driver = nvidia_driver()
    *lists, count = (env.get(name) for name in _ALLOCATIONS)
    is_allocated = any((listed or "") not in _NONE for listed in lists) or count not in (None, "0")
    if not (driver or is_allocated or Path("/dev/nvidia0").exists()):
        return ""
    build = f"is built for CUDA {torch.version.cuda}" if torch.version.cuda else "is built without CUDA"
    return (
        f"this job has a GPU that torch cannot use ({cause}). The NVIDIA driver is {driver or 'not answering'}, "
        f"and torch {torch.__version__} {build}. Run `BOSW_TORCH=cuda python bootstrap.py`; "
        "with a driver older than 580, or a V100, use BOSW_TORCH=cu126."
    )


def require_usable_gpu(accelerator: object, device: torch.device | None) -> None:
    """It is a fault of the node, so a scheduler may try the job again on another."""
    if accelerator in ("auto", "gpu", "cuda") and (fault := gpu_fault(device)):
        raise Crash(f"{fault} To train on the CPU, set {option('trainer.accelerator')} to cpu.")


def usable_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise BoswError(f"the device '{device}' is not available ({first_line(error)}). Use cpu.") from None


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else processor_name()
