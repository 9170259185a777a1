"""``bosw train``: its words become configs and flags."""

import gc
import importlib
import signal
import sys
from typing import TYPE_CHECKING

from bosw_lightning.core.errors import BoswError

if TYPE_CHECKING:
    from bosw_lightning.training.settings import Settings

_SWITCHES = ("--dry_run", "--demo", "--trainer.fast_dev_run", "--model.compile", "--data.labels")
_SCORE = "To score a run, use `bosw evaluate RUN [DATA]`."
_LIGHTNING_WORDS = {  # what LightningCLI's users type, and our way
    "test": _SCORE,
    "validate": _SCORE,
    "predict": "For reconstructions use `bosw reconstruct RUN DATA -o OUT`, and for codes `bosw encode`.",
    "--ckpt_path": "To resume a run, give its folder as --run_dir. To start from a checkpoint, use --init_from.",
    "--optimizer": "Use --model.optimizer and --model.lr.",
    "--lr_scheduler": "Use --model.schedule.",
}


def _split(args: list[str]) -> tuple[list[str], list[str]]:
    """The configs' names, and the flags, each as one ``--key=value``. A flag with no value means true."""
    names = []
    flags = []
    rest = list(args)
    while rest:
        word = rest.pop(0)
        key, equals, value = word.partition("=")
        if word == "fit":
            continue
        if way := _LIGHTNING_WORDS.get(key.partition(".")[0]):
            raise BoswError(f"'{key}' is LightningCLI's, and has another form here. {way}")
        if not key.startswith("--") and key not in ("-c", "-h"):
            raise BoswError(
                f"unexpected argument '{word}'. Options are written --key value, and a config --config FILE."
            )
        if not equals and key in ("-h", "--help", "--help_all", "--print_config"):
            flags.append(key)
            continue
        if not equals:
            has_value = bool(rest) and not rest[0].startswith("--") and rest[0] != "-c"
            if not has_value and key not in _SWITCHES:
                raise BoswError(f"{key} needs a value.")
            value = rest.pop(0) if has_value else "true"
        if key in ("-c", "--config"):
            names.append(value)
        else:
            flags.append(f"{key}={value}")
    return names, flags


def _import_lightning() -> None:
    """The garbage collector would go through its many objects again and again, for a third of a job's start."""
    if "lightning" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            importlib.import_module("..training.run", __package__)
        finally:
            gc.enable()


def parse(args: list[str]) -> "Settings":
    names, flags = _split(args)
    _import_lightning()
    from bosw_lightning.training.settings import resolve

    return resolve(names, flags)


def train(args: list[str]) -> int:
    try:
        settings = parse(args)
        from bosw_lightning.training import run

        return run.train(settings)
    except SystemExit as stop:
        if stop.code != 128 + getattr(signal, "SIGUSR1", -1):
            raise
    # 138 would have the job requeued, and each try would end at the same place.
    raise BoswError(
        "the job's time ran out before it could save a step. Give it more time, or run `bosw prepare` first."
    )
