"""Write a trained encoder as ONNX: raw float64 clouds (batch, points, dim) in, codes out. Both sizes are free."""

from argparse import ArgumentParser, Namespace

from .arguments import Result, add_allow_import, path
from .outputs import add_output, check_outputs, require_suffix


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=path, help="a run's folder, or one of its checkpoints")
    add_output(parser, "the .onnx file")
    add_allow_import(parser)


def run(options: Namespace) -> Result:
    require_suffix(options.output, "the encoder", ".onnx")
    check_outputs(options, [options.output], options.run)
    from bosw_lightning.inference import load_model
    from bosw_lightning.inference.export import export_encoder

    error = export_encoder(load_model(options.run, allow_import=options.allow_import), options.output)
    text = f"Wrote {options.output}. In onnxruntime, its codes differ from the model's by at most {error:.1g}."
    return {"output": str(options.output), "max_error": error}, text
