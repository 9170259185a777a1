"""Name this machine's device and back end, check the kernels against float64, and time them beside plain torch."""

from argparse import ArgumentParser, Namespace

from bosw_lightning.core.errors import BoswError, Crash, log

from .arguments import Result
from .outputs import add_output, check_outputs, unused_name


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", help="by default the GPU, if there is one")
    parser.add_argument("--full", action="store_true", help="also train and validate each task, and write a report")
    add_output(parser, "with --full, the report (default: a new file gpu_report.md)", required=False)


def _full(options: Namespace) -> Result:
    output = options.output or unused_name("gpu_report", ".md")
    check_outputs(options, [output])
    from bosw_lightning.core.storage import write_text
    from bosw_lightning.diagnosis.report import check_fully

    log.info("Checking. This takes a few minutes.")
    report, has_passed = check_fully(options.device)
    write_text(output, report)
    if not has_passed:
        raise Crash(f"some checks failed. {output} says which, and why.")
    return {"output": str(output)}, f"{report}Wrote {output}."


def run(options: Namespace) -> Result:
    if options.full or options.output:
        return _full(options)
    from bosw_lightning.diagnosis.doctor import diagnose
    from bosw_lightning.nn.ops.backends.trial import TOLERANCE

    diagnosis = diagnose(options.device)
    if not diagnosis.max_error <= TOLERANCE:
        raise BoswError(
            f"the {diagnosis.backend} back end is off by {diagnosis.max_error:.1g} here. "
            "Set BOSW_BACKEND=torch, and report it."
        )
    return vars(diagnosis), "\n".join(f"{name:<14} {text}" for name, text in diagnosis.facts().items())
