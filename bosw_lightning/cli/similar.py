"""Find the shapes of a dataset whose codes are nearest to a query's. Distances are Euclidean, from 0 to 2."""

from argparse import ArgumentParser, Namespace

from .._support.errors import BoswError, require_count
from .arguments import Result, add_output, add_run, check_output, path


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("query", type=path, help="a cloud or mesh, with the same axis up as the dataset")
    parser.add_argument("--among", type=path, required=True, metavar="DATA", help="the dataset to search")
    parser.add_argument("-k", type=int, default=5, help="how many to list (default: 5)")
    add_output(parser, "also draw the query beside its matches: .png, .pdf or .svg", required=False)


def run(options: Namespace) -> Result:
    require_count("-k", options.k)
    check_output(options, options.output, options.query, options.among, options.run)
    import numpy as np

    from ..inference.model import load_model
    from ..plotting import check_figure_suffix, draw_clouds
    from .model_input import open_input, with_progress

    if options.output:
        check_figure_suffix(options.output)
    model = load_model(options.run, options.device)
    query, _ = open_input(model, options.query, options)
    if len(query) > 1:
        raise BoswError(f"{options.query} holds {len(query):,} shapes. The query is one file with one shape.")
    clouds, up_axis = open_input(model, options.among, options)
    codes = model._codes(with_progress(clouds, "Encoding"), up_axis)
    distances = np.linalg.norm(codes - model._codes(query, up_axis), axis=1)
    nearest = distances.argsort(kind="stable")[: options.k]
    matches = [{"name": clouds.entries[at].name, "distance": float(distances[at])} for at in nearest]
    if options.output:
        drawn = [model._how.apply(cloud, up_axis)[0] for cloud in (query[0], *(clouds[at] for at in nearest[:11]))]
        titles = [
            f"{query.entries[0].name}\nquery",
            *(f"{match['name']}\n{match['distance']:.3f}" for match in matches),
        ]
        draw_clouds(options.output, {"": drawn}, titles)
    return {"matches": matches}, "\n".join(f"{match['distance']:.4f}  {match['name']}" for match in matches)
