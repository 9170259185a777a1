"""The rules for outputs: none replaces an input or a run's own file, and each is tried before the work."""

import itertools
import os
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.plotting import FIGURE_SUFFIXES
from bosw_lightning.core.storage import RUN_FILES, is_run_folder, write_error

from .arguments import path


def add_output(parser: ArgumentParser, help: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=path, required=required, metavar="OUT", help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists; never an input")


def require_suffix(output: Path | None, what: str, *suffixes: str) -> None:
    if output and output.suffix.lower() not in suffixes:
        raise BoswError(f"{output}: {what} cannot be written in this format. End the name in {' or '.join(suffixes)}.")


def _files_behind(source: Path) -> Iterator[Path]:
    """The files that an input stands for and that may lie elsewhere: a manifest's, and the links in a folder."""
    from bosw_lightning.core.datasets.table import file_in, is_manifest, read_manifest

    if is_manifest(source):
        yield from (
            source.parent / file_in(name) for row in read_manifest(source).rows for name in (row.path, *row.partial)
        )
    for folder, folders, names in os.walk(source):
        yield from (Path(folder, name) for name in folders + names if os.path.islink(os.path.join(folder, name)))


def _holds(source: Path, output: Path) -> bool:
    if not source.exists() or is_run_folder(source):
        return False
    return output.samefile(source) or any(
        source.resolve() in spelling.parents for spelling in (output.resolve(), output.parent.resolve() / output.name)
    )


def _require_writable(output: Path) -> None:
    try:
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        tempfile.NamedTemporaryFile(dir=folder, prefix=".", suffix=".partial").close()
    except OSError as error:
        raise write_error(output, error) from error


def _require_no_run_file(output: Path) -> None:
    """A run owns its files, and those in its own folders. Only a new picture may join its ``figures``."""
    resolved = output.resolve()
    for folder in resolved.parents[:2]:
        name = resolved.relative_to(folder).parts[0]
        is_new_figure = name == "figures" and not output.exists()
        if name in RUN_FILES and not is_new_figure and is_run_folder(folder):
            raise BoswError(f"{output} belongs to the run in {folder}, and would be lost. Choose another name.")


def _require_replaceable(output: Path, sources: list[Path], overwrite: bool) -> None:
    if any(_holds(source, output) for source in sources):
        raise BoswError(f"{output} is also an input, or lies inside the input, and would be lost. Choose another name.")
    if output.is_dir():
        raise BoswError(f"{output} is a folder. Name a file, or a folder that does not exist yet.")
    if not overwrite:
        raise BoswError(f"{output} exists. Choose another name, or add --overwrite.")


def check_outputs(options: Namespace, outputs: Sequence[Path | None], *inputs: Path | None) -> None:
    """Call this before the work, so that a refusal comes at once."""
    named = [output for output in outputs if output is not None]
    one_in_each_folder = {output.parent: output for output in named}
    for output in one_in_each_folder.values():
        _require_writable(output)
    for output in named:
        _require_no_run_file(output)

    existing = [output for output in named if output.exists()]
    if not existing:
        return
    sources = [source for source in inputs if source]
    sources += [file for source in sources for file in _files_behind(source)]
    for output in existing:
        _require_replaceable(output, sources, options.overwrite)


def wrote(*outputs: Path | None) -> list[str]:
    return [f"Wrote {output}." for output in outputs if output]


def beside(output: Path | None, ending: str) -> Path | None:
    return output and output.with_name(output.stem + ending)


def require_figure(picture: Path | None) -> None:
    require_suffix(picture, "a figure", *FIGURE_SUFFIXES)


def unused_name(stem: str, suffix: str) -> Path:
    names = (Path(f"{stem}-{number}{suffix}" if number > 1 else stem + suffix) for number in itertools.count(1))
    return next(name for name in names if not name.exists())
