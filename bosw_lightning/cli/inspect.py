"""Show what is read from a cloud, a mesh or a dataset, and which files are passed over."""

from argparse import ArgumentParser, Namespace
from typing import Any

from .arguments import Result, add_reading, add_variant, path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", type=path)
    add_reading(parser)
    add_variant(parser)


def run(options: Namespace) -> Result:
    from ..data.opening import is_dataset, open_dataset
    from ..data.prepare import LEAST_SAMPLED, Sampling
    from ..io import read_shape

    facts: dict[str, Any]
    notes, extra = [], {}
    if is_dataset(options.path, options.key):
        clouds = open_dataset(
            options.path, Sampling(LEAST_SAMPLED, options.columns, options.key, variant=options.variant)
        )
        facts = {"layout": clouds.layout, "splits": clouds.splits(), "dimension": clouds.dim, "up_axis": clouds.up_axis}
        facts |= {"skipped": clouds.skipped, "classes": clouds.classes(), "files_used": clouds.files}
        notes, extra = clouds.account(), {"passed_over": clouds.passed_over}
    else:
        shape = read_shape(options.path, options.columns, options.key)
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
