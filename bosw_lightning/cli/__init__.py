"""The ``bosw`` command. Each command's module imports torch only when it runs, so that help comes at once."""

import argparse
import importlib
import json
import logging
import os
import re
import signal
import sys
import traceback
from typing import Any, NoReturn

from bosw_lightning import __version__
from bosw_lightning.core.errors import BoswError, Crash, log, printable, spelling_options, unknown
from bosw_lightning.core.machine import hearing_signals

_COMMANDS = {
    "train": "train an autoencoder, a classifier or a task of your own, or run a flow",
    "score": "score any program's clouds or meshes, and make the table for a paper",
    "complete": "add the unseen side to a scan",
    "classify": "give each shape a class",
    "sample": "make new shapes with a trained autoencoder",
    "evaluate": "score a trained autoencoder",
    "encode": "write latent codes",
    "reconstruct": "write reconstructions, in the input's own coordinates",
    "similar": "find a shape's nearest neighbours in a dataset",
    "interpolate": "write the shapes between two, through their codes",
    "probe": "measure how well the codes tell classes apart",
    "export": "write the encoder as an ONNX file",
    "compare": "put several runs in one table and one plot",
    "distance": "the sliced Wasserstein distance between two files, with an error bar",
    "pairwise": "the distances between all shapes of a dataset, and its near-duplicates",
    "morph": "move one cloud onto another",
    "color": "give an image the colours of another",
    "inspect": "show what is read from a file or dataset",
    "prepare": "sample a folder of meshes once, into an HDF5 dataset",
    "doctor": "check and time this machine's device and kernels",
    "study": "run one of the paper's experiments, or compare the losses",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BoswError(f"{message}. See `{self.prog} --help`.")


def _as_value(word: str) -> str:
    """argparse would take a direction such as -1,0,2 or -y for a flag, unless a space comes first."""
    return f" {word}" if re.fullmatch(r"-[xyzXYZ]|-[\d.]+(e-?\d+)?,[\d.,e+-]*", word) else word


def _for_terminal(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


class _Notices(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _for_terminal(super().format(record))


def _overview() -> str:
    lines = [f"  {name:<12} {summary}" for name, summary in _COMMANDS.items()]
    usage = "usage: bosw COMMAND ...\n\nTrain on point clouds, score clouds and meshes, and solve optimal transport.\n"
    return "\n".join([usage, *lines, "\n`bosw COMMAND --help` lists a command's options."])


def _dispatch(args: list[str]) -> int:
    if not args or args[0] in ("-h", "--help", "--version"):
        print(f"bosw-lightning {__version__}" if args == ["--version"] else _overview())
        return 0 if args else 2
    name, *rest = args
    if name not in _COMMANDS:
        raise unknown("command", name, _COMMANDS)
    if name == "train":
        with spelling_options(lambda name: f"--{name}"):
            return importlib.import_module(".train", __name__).train(rest)
    command = importlib.import_module(f".{name}", __name__)
    parser = _Parser(f"bosw {name}", description=command.__doc__, allow_abbrev=False)
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, and nothing else, on stdout")
    options = parser.parse_args([_as_value(word) for word in rest])
    with spelling_options(lambda key: f"--{key.rpartition('.')[2]}"):
        result, text = command.run(options)
    print(json.dumps(result) if options.json else _for_terminal(text))
    return 0


def _exit_on(number: int, _: Any) -> NoReturn:
    raise SystemExit(128 + number)  # unlike the default, this clears away files that are half written


def run(args: list[str]) -> int:
    """Run one command, and return its exit code."""
    handler = logging.StreamHandler(sys.stderr)
    level = log.level
    propagates = log.propagate
    handler.setFormatter(_Notices())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with hearing_signals():
            return _dispatch(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except (BoswError, OSError, MemoryError) as error:
        cause = (
            "out of memory. Use fewer points, directions or clouds at a time."
            if isinstance(error, MemoryError)
            else error
        )
        print("error:", printable(str(cause).replace("\n", " ")), file=sys.stderr)
        return 1 if isinstance(error, Crash) else 2
    except ModuleNotFoundError as error:
        print(f"error: {error}. Install the project: `pip install .`, or `python bootstrap.py`.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagates


def main(command: str | None = None) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):  # a file's name may not fit the terminal's encoding
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    for name in ("SIGTERM", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _exit_on)
    code = 1
    try:
        code = run([command, *sys.argv[1:]] if command else sys.argv[1:])
    finally:
        if _has_left_other_ranks():  # closing NCCL's connections would wait for them, for half an hour
            if sys.exception():
                traceback.print_exc()
            sys.stderr.flush()
            os._exit(code or 1)
    sys.exit(code)


def _has_left_other_ranks() -> bool:
    distributed = sys.modules.get("torch.distributed")
    return bool(distributed and distributed.is_available() and distributed.is_initialized())
