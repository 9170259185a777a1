"""Score a trained autoencoder on shapes that it did not train on. This is `reconstruct`, and then `score`.

It adds the scores that a run logs, under val/. Those are in the model's frame, where a cloud fills the unit ball.
"""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_choice, add_run, open_model, path, source
from .report import ReportFiles, add_scoring, score_options


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("data", type=path, nargs="?", help="a dataset or a file; by default the run's test set")
    add_scoring(parser, ("chamfer", "worst_point"))
    add_choice(parser, "the dataset", "test, else val, else all")


def run(options: Namespace) -> Result:
    choices = score_options(options)
    from bosw_lightning.inference.datasets import roots_of
    from bosw_lightning.inference.evaluation import evaluate

    model = open_model(options, "autoencoder")
    outputs = ReportFiles(options, options.run, options.data, *roots_of(model))
    return outputs.write(*evaluate(model, source(options, options.data), choices))
