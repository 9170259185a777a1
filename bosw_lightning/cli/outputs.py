"""The rules for outputs: none replaces an input or a run's own file, and each is tried before the work."""

import os
import re
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.storage import RUN_FILES, is_run_folder, write_error

from .arguments import path


def add_output(parser: ArgumentParser, help: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=path, required=required, metavar="OUT", help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists; never an input")


def require_suffix(output: Path | None, what: str, *suffixes: str) -> None:
    if output and output.suffix.lower() not in suffixes:
        raise BoswError(f"{output}: {what} cannot be written in this format. End the name in {' or '.join(suffixes)}.")


def _files_behind(given: Path) -> Iterator[Path]:
    """The files that an input stands for and that may lie elsewhere: a manifest's, and the links in a folder."""
    from bosw_lightning.core.datasets.table import file_in, is_manifest, read_manifest

    if is_manifest(given):
        yield from (
            given.parent / file_in(name) for row in read_manifest(given).rows for name in (row.path, *row.partial)
        )
    for folder, folders, names in os.walk(given):
        yield from (Path(folder, name) for name in folders + names if os.path.islink(os.path.join(folder, name)))


def _holds(given: Path, output: Path) -> bool:
    if not given.exists() or is_run_folder(given):
        return False
    return output.samefile(given) or any(
        given.resolve() in own.parents for own in (output.resolve(), output.parent.resolve() / output.name)
    )


def _require_writable(output: Path) -> None:
    try:
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        tempfile.NamedTemporaryFile(dir=folder, prefix=".", suffix=".partial").close()
    except OSError as error:
        raise write_error(output, error) from error


def check_outputs(options: Namespace, outputs: Sequence[Path | None], *inputs: Path | None) -> None:
    """Call this before the work, so that a refusal comes at once."""
    named = [output for output in outputs if output is not None]
    for output in {output.parent: output for output in named}.values():
        _require_writable(output)
    existing, sources = [output for output in named if output.exists()], [given for given in inputs if given]
    sources += [file for given in sources if existing for file in _files_behind(given)]
    for output in named:
        for folder in output.resolve().parents[:2]:
            name = output.resolve().relative_to(folder).parts[0]
            if name in RUN_FILES and (output.exists() or name != "figures") and is_run_folder(folder):
                raise BoswError(f"{output} belongs to the run in {folder}, and would be lost. Choose another name.")
    for output in existing:
        if any(_holds(given, output) for given in sources):
            raise BoswError(
                f"{output} is also an input, or lies inside the input, and would be lost. Choose another name."
            )
        if output.is_dir():
            raise BoswError(f"{output} is a folder. Name a file, or a folder that does not exist yet.")
        if not options.overwrite:
            raise BoswError(f"{output} exists. Choose another name, or add --overwrite.")


def is_folder(output: Path, *inputs: Path) -> bool:
    """Whether an output names a folder. New shapes inside a dataset would become part of it."""
    if output.suffix and not output.is_dir():
        return False
    if any(given.exists() and given.resolve() in (output.resolve(), *output.resolve().parents) for given in inputs):
        raise BoswError(f"{output} is inside the input, whose files could be lost. Choose a folder outside it.")
    return True


def files_in(folder: Path, names: list[str], suffix: str) -> list[Path]:
    """A file for each name. Names may come from a stored dataset, so none can lead out of the folder."""
    files, taken = [], set()
    for name in names:
        parts = [re.sub(r'[<>:"\\|?*\x00-\x1f]', "_", part) for part in PurePosixPath(name).parts if part.strip("./")]
        stem = re.sub(r"\.\w+(\[[^][]*\])?$", lambda found: f"_{found[1][1:-1]}" if found[1] else "", "/".join(parts))
        stem = stem or "shape"
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        files.append(folder / f"{stem}{suffix}")
    return files


def wrote(*outputs: Path | None) -> list[str]:
    return [f"Wrote {output}." for output in outputs if output]
