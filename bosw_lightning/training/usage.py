"""The text of ``bosw train --help``."""

import argparse
import re
import textwrap

from bosw_lightning.lightning_internals import options_in

from .config_files import SECTIONS, shipped_configs

_RARE = re.compile(
    r"format_version|allow_import|checkpoint\.|wandb\.(?!mode)|selector\.(?!name|n_projections)"
    r"|trainer\.(?!max_epochs|max_steps|max_time|accelerator|devices|precision)"
    r"|data\.(eval_(?!root)|key|variant|columns|read_as|num_workers|shared_scale|partial_views)"
    r"|model\.(\w+_options|momentum|lean|exact_(clouds|every)|p$)"
)


def usage_of(parser: argparse.ArgumentParser, task: str, is_whole: bool) -> str:
    lines = ["usage: bosw train [--config FILE] [--task TASK] [--OPTION VALUE ...]", f"\nThe task is {task}."]
    lines += [textwrap.fill(f"Shipped configs: {', '.join(shipped_configs())}.", 110), ""]
    for action in options_in(parser):
        if action.dest in SECTIONS or action.dest.endswith(".help") or (_RARE.match(action.dest) and not is_whole):
            continue
        text = " ".join(re.sub(r":\w+:|[`~]", "", str(action.help or "")).split())
        text = re.split(r" Default:|(?<=\.) (?=[A-Z])", text)[0] if action.dest.startswith("trainer.") else text
        if action.dest == "print_config":
            text = "Print every setting as YAML, and stop."
        elif action.default is not None:
            text += f" [{str(action.default).lower() if isinstance(action.default, bool) else action.default}]"
        lines.append(
            textwrap.fill(text or "-", 110, initial_indent=f"  --{action.dest} ".ljust(28), subsequent_indent=" " * 28)
        )
    return "\n".join(lines if is_whole else [*lines, "\n--help_all lists every option."])
