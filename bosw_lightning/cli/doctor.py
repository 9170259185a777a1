"""Name this machine's device and back end, check the kernels against float64, and time them beside plain torch."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, Crash

from .arguments import Result


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="by default the GPU, if there is one")


def run(options: Namespace) -> Result:
    import torch

    from bosw_lightning.diagnosis.doctor import diagnose
    from bosw_lightning.nn.devices import gpu_fault, usable_device
    from bosw_lightning.nn.ops.backends.trial import TOLERANCE

    if options.device != "cpu" and (fault := gpu_fault(None)):
        raise Crash(f"{fault} To check the CPU, add --device cpu.")
    found = diagnose(usable_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu")))
    if not found.max_error <= TOLERANCE:
        raise BoswError(
            f"the {found.backend} back end is off by {found.max_error:.1g} here. Set BOSW_BACKEND=torch, and report it."
        )
    lines = {"device": f"{found.device} ({found.device_name})", "driver": found.driver or "none", "torch": found.torch}
    lines |= {"back end": found.backend, "kernels": f"right: at most {found.max_error:.1g} from float64"}
    for name, seconds, ratio in (
        ("loss", found.loss_seconds, found.speedup),
        ("training step", found.step_seconds, found.step_speedup),
    ):
        lines[name] = (
            "not timed, since Triton is interpreted"
            if seconds is None
            else f"{1000 * seconds:.3g} ms, {ratio:.1f} times as fast as plain torch"
        )
    lines["timed on"] = found.workload
    return vars(found), "\n".join(f"{name:<14} {text}" for name, text in lines.items() if text)
