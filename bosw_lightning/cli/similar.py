"""Find the shapes of a dataset whose codes are nearest to a query's. The query's own file is left out."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import require_count

from .arguments import Result, add_run, open_model, path, source
from .outputs import add_output, check_outputs, require_figure


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("query", type=path, help="a cloud or mesh, with the same axis up as the dataset")
    parser.add_argument("--among", type=path, required=True, metavar="DATA", help="the dataset to search")
    parser.add_argument("-k", type=int, default=5, help="how many to list (default: 5)")
    add_output(parser, "also draw the query beside its matches: .png, .pdf or .svg", required=False)


def run(options: Namespace) -> Result:
    require_count("-k", options.k)
    require_figure(options.output)
    check_outputs(options, [options.output], options.query, options.among, options.run)
    from bosw_lightning.inference.search import similar

    matches = similar(open_model(options), options.query, source(options, options.among), options.k, options.output)
    return {"matches": matches}, "\n".join(f"{match['distance']:.4f}  {match['name']}" for match in matches)
