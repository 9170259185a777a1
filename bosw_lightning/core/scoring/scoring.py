"""From paths or arrays to a report: what ``bosw score`` and ``score`` do."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bosw_lightning.core.datasets.prepare import Sampling
from bosw_lightning.core.errors import BoswError, option, unknown

from .methods import PairedScoring
from .options import MOST_CLOUD_POINTS, SURFACE_POINTS, ScoreOptions
from .report import Report
from .sides import Side, open_side, side_in_memory

if TYPE_CHECKING:
    from .generation import UnpairedReport


def _is_path(shapes: Any) -> bool:
    return isinstance(shapes, str | os.PathLike)


def _opened(name: str, shapes: Any, sampling: Sampling) -> Side:
    return (
        open_side(Path(shapes).expanduser(), sampling) if _is_path(shapes) else side_in_memory(name, shapes, sampling)
    )


def _samplings(options: ScoreOptions) -> tuple[Sampling, Sampling]:
    """For the outputs, and for the targets."""
    reading = {name: getattr(options, name) for name in ("key", "read_as", "columns", "zeros", "variant")}
    reading |= {name: options.globs(name) for name in ("include", "exclude")}
    return Sampling(SURFACE_POINTS, MOST_CLOUD_POINTS, features=("normals",), asks=True, **reading).for_both_sides()


def _methods(outputs: Any) -> dict[str, Any]:
    """Several methods are a list of paths, or a dict of anything."""
    if isinstance(outputs, Mapping) and outputs:
        return {str(name): shapes for name, shapes in outputs.items()}
    if isinstance(outputs, list | tuple) and outputs and all(map(_is_path, outputs)):
        names = list(map(os.fspath, outputs))
        if len(set(names)) < len(names):
            raise BoswError(f"{max(names, key=names.count)} is given twice as a method. Name each once.")
        return dict(zip(names, outputs))
    return {os.fspath(outputs) if _is_path(outputs) else "outputs": outputs}


def report_on(outputs: Any, targets: Any, options: ScoreOptions) -> "Report | UnpairedReport":
    for_outputs, for_targets = _samplings(options)
    methods = {name: _opened(name, shapes, for_outputs) for name, shapes in _methods(outputs).items()}
    chosen = _opened("targets", targets, for_targets).chosen(options.split, options.categories)
    if not options.unpaired:
        return Report(PairedScoring(methods, chosen, options))
    if len(methods) > 1:
        raise BoswError(f"{option('unpaired')} scores one set of samples at a time. Name one, and the reference.")
    from .generation import UnpairedReport

    (samples,) = methods.values()
    return UnpairedReport(samples, chosen, options)


def score(outputs: Any, targets: Any, **flags: Any) -> dict[str, Any]:
    """What ``bosw score --json`` gives. It needs no torch.

    Args:
        outputs: A path; a cloud ``(n, d)``, a batch or a list of clouds; a mesh ``(vertices, faces)`` or a list of
            meshes. For several methods, a list of paths, or a dict from each method's name to any of those.
        targets: Likewise.
        **flags: The command's, such as ``fscore_threshold=[0.01, 0.02]``, ``align="rigid"`` or ``no_emd=True``.

    >>> score([[0.0, 0.0], [10.0, 0.0]], [[3.0, 4.0], [13.0, 4.0]])["cd_l1"]
    5.0
    """
    known = [setting.name for setting in dataclasses.fields(ScoreOptions)]
    for name in flags.keys() - known:
        raise unknown("flag", name, known)
    return report_on(outputs, targets, ScoreOptions(**flags)).as_dict()
