"""Show what is read from a cloud, a mesh or a dataset, and which files are passed over."""

from argparse import ArgumentParser, Namespace
from typing import Any

from bosw_lightning.core.errors import BoswError

from .arguments import Result, add_reading, path, reading
from .outputs import check_outputs, require_suffix, wrote


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", type=path)
    parser.add_argument(
        "--manifest", type=path, metavar="CSV", help="write down the shapes that were found, to be edited"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a manifest that exists; never an input")
    add_reading(parser)


def run(options: Namespace) -> Result:
    from bosw_lightning.core.datasets.opening import open_dataset, open_table, table_of
    from bosw_lightning.core.datasets.prepare import DENSE, LEAST_SAMPLED, Sampling
    from bosw_lightning.core.datasets.stacks import is_stack
    from bosw_lightning.core.datasets.table import write_manifest
    from bosw_lightning.core.io import read_shape

    require_suffix(options.manifest, "a manifest", ".csv")
    check_outputs(options, [options.manifest], options.path)
    sampling = Sampling(LEAST_SAMPLED, DENSE * LEAST_SAMPLED, **reading(options))  # as training has it, for the cache
    table = table_of(options.path, sampling) if options.path.exists() else None
    facts: dict[str, Any]
    notes = []
    extra = {}
    if table or is_stack(options.path, sampling):
        clouds = open_table(table, sampling) if table else open_dataset(options.path, sampling)
        facts = {"layout": clouds.layout, "splits": clouds.splits(), "dimension": clouds.dim, "up_axis": clouds.up_axis}
        facts |= {"skipped": clouds.skipped, "classes": clouds.classes(), "files_used": clouds.files}
        notes = clouds.account() + wrote(options.manifest)
        extra = {"passed_over": clouds.passed_over}
        if options.manifest:
            views = {row.path: row.partial for row in table.rows} if table else {}
            write_manifest(options.manifest, table.root if table else options.path.parent, clouds, views)
    elif options.manifest:
        raise BoswError(f"{options.path} is one shape, and a manifest lists a dataset. Name its folder.")
    else:
        shape = read_shape(options.path, sampling)
        facts = {"points": len(shape.points), "dropped": shape.dropped, "dimension": shape.points.shape[1]}
        facts |= {"min": shape.points.min(0).tolist(), "max": shape.points.max(0).tolist()}
        if len(shape.triangles):
            facts |= {"triangles": len(shape.triangles), "area": float(shape.areas.sum())}
    return facts | extra, "\n".join([*(f"{name:<10} {_shown(value)}" for name, value in facts.items()), *notes])


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {count:,}" for name, count in value.items()) or "none"
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    return f"{value:.10g}" if isinstance(value, float) else "unknown" if value is None else str(value)
