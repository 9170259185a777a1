"""Compiles the Triton kernels for GPUs, which needs none, and prints what they use.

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

from bosw_lightning.nn.ops.backends.choice import solver_of
from bosw_lightning.nn.ops.backends.interface import NearestProblem, PatchProblem
from bosw_lightning.nn.ops.backends.trial import sample

TYPES = dict.fromkeys(["x", "y", "thetas", "units", "x_slopes", "y_slopes", "clouds"], "*fp32")
TYPES |= {"costs": "*fp64", "indices": "*i64", "members": "*i64", "p": "fp32"}


def signature_of(program):
    types = TYPES | {"centres": "*fp32" if program.kernel.__name__ == "transport" else "*i32"}
    types |= {name: "constexpr" for name, _ in program.constants}
    return {name: types.get(name, "i32") for name in program.kernel.arg_names}


def resources(program, architecture):
    source = ASTSource(program.kernel, signature_of(program), dict(program.constants))
    built = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options={"num_warps": program.warps})
    tool = triton.knobs.nvidia.cuobjdump.path
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(built.asm["cubin"])
        env = os.environ | {"PATH": str(Path(tool).parent)}  # for the disassembler beside it
        text = subprocess.run(
            [tool, "-res-usage", "-sass", file.name], capture_output=True, text=True, env=env, check=True
        ).stdout
    used = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    instructions = len(re.findall(r"(?m)^\s*/\*[0-9a-f]{4,}\*/\s+[@A-Z]", text))  # a loop counts once
    return {
        "registers": used["REG"],
        "spilled bytes": used["STACK"] + used["LOCAL"],
        "warp instructions": instructions * program.warps,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[2048, 4096])
    parser.add_argument("--architectures", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = []
    for points in options.points:
        usual = sample("cpu", 1, points, 1)
        problems = {"p = 2, one gradient": usual, "any p, both": usual._replace(p=3, need_y=True)}
        problems |= {"neighbours": NearestProblem(usual.x, usual.y), "patches": PatchProblem(usual.x, 8, 8)}
        for work, problem in problems.items():
            for program in solver_of("triton", problem).programs_of(problem):
                for architecture in options.architectures:
                    row = {"kernel": program.kernel.__name__, "points": points, "work": work}
                    rows.append(row | {"target": f"sm_{architecture}"} | resources(program, architecture))
    print(json.dumps(rows)) if options.json else print_table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
