"""Compiles the Triton kernel for GPUs, which needs none, and prints what it uses.

python benchmarks/kernel.py [--points 2048 4096] [--architectures 80 90] [--json]
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

import triton
from measure import print_table
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from bosw_lightning.ops.backends.trial import sample
from bosw_lightning.ops.backends.triton import kernel, launch

POINTERS = dict.fromkeys(["x", "y", "thetas", "centres", "units", "costs", "x_slopes", "y_slopes"], "*fp32")
SIGNATURE = POINTERS | {"costs": "*fp64", "n": "i32", "slices": "i32", "theta_stride": "i32", "p": "fp32"}


def resources(variant, architecture):
    source = ASTSource(kernel.transport, SIGNATURE | dict.fromkeys(variant._fields, "constexpr"), variant._asdict())
    built = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options={"num_warps": variant.warps})
    tool = triton.knobs.nvidia.cuobjdump.path
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(built.asm["cubin"])
        env = os.environ | {"PATH": str(Path(tool).parent)}  # for the disassembler beside it
        text = subprocess.run(
            [tool, "-res-usage", "-sass", file.name], capture_output=True, text=True, env=env, check=True
        ).stdout
    used = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    instructions = len(re.findall(r"(?m)^\s*/\*[0-9a-f]{4,}\*/\s+[@A-Z]", text))  # the kernel has no loop
    return {
        "registers": used["REG"],
        "spilled bytes": used["STACK"] + used["LOCAL"],
        "warp instructions": instructions * variant.warps,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[2048, 4096])
    parser.add_argument("--architectures", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--json", action="store_true")
    options, rows = parser.parse_args(), []
    for points in options.points:
        usual = sample("cpu", 1, points, 1)
        for name, problem in {"p = 2, one gradient": usual, "any p, both": usual._replace(p=3, need_y=True)}.items():
            for architecture in options.architectures:
                rows.append(
                    {"points": points, "work": name, "target": f"sm_{architecture}"}
                    | resources(launch.variant_of(problem), architecture)
                )
    print(json.dumps(rows)) if options.json else print_table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
