"""Find the shapes of a dataset whose codes are nearest to a query's. The query's own file is left out."""

from argparse import ArgumentParser, Namespace
from itertools import islice

from bosw_lightning.core.errors import require_count

from .arguments import Result, add_run, path
from .outputs import add_output, check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("query", type=path, help="a cloud or mesh, with the same axis up as the dataset")
    parser.add_argument("--among", type=path, required=True, metavar="DATA", help="the dataset to search")
    parser.add_argument("-k", type=int, default=5, help="how many to list (default: 5)")
    add_output(parser, "also draw the query beside its matches: .png, .pdf or .svg", required=False)


def _is_query(name: str, options: Namespace) -> bool:
    file = (options.among if options.among.is_dir() else options.among.parent) / name
    return file.exists() and file.samefile(options.query)


def run(options: Namespace) -> Result:
    require_count("-k", options.k)
    check_outputs(options, [options.output], options.query, options.among, options.run)
    import numpy as np

    from bosw_lightning.core.plotting import Drawn, check_figure_suffix, draw_clouds
    from bosw_lightning.datamodules.batch import from_arrays
    from bosw_lightning.datamodules.preprocessing import applied

    from .model_input import open_input, open_model, open_one, with_progress

    if options.output:
        check_figure_suffix(options.output)
    model = open_model(options)
    query = open_one(model, options.query, options)
    clouds, up_axis = open_input(model, options.among, options)
    codes = model.codes(with_progress(clouds, "Encoding"), up_axis)
    distances = np.linalg.norm(codes - model.codes(query, up_axis), axis=1)
    ranked = distances.argsort(kind="stable")
    nearest = list(islice((at for at in ranked if not _is_query(clouds.entries[at].name, options)), options.k))
    matches = [{"name": clouds.entries[at].name, "distance": float(distances[at])} for at in nearest]
    if options.output:
        shown, preprocessing = [query[0], *(clouds[at] for at in nearest[:11])], model.preprocessing
        batch = applied(preprocessing.in_use(up_axis), from_arrays(shown, preprocessing.dim))[0]
        drawn = list(map(Drawn, batch.points.numpy(), preprocessing.colors_of(batch)))
        titles = [
            f"{query.entries[0].name}\nquery",
            *(f"{match['name']}\n{match['distance']:.3f}" for match in matches),
        ]
        draw_clouds(options.output, {"": drawn}, titles)
    return {"matches": matches}, "\n".join(f"{match['distance']:.4f}  {match['name']}" for match in matches)
