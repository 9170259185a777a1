"""The encoders' patches, on the CPU's kernel."""

import torch
from torch import Tensor

from bosw_lightning.core.kernels.patches import find_patches
from bosw_lightning.nn.ops.backends.interface import PatchProblem


def covers(problem: PatchProblem) -> bool:
    return problem.clouds.is_cpu and problem.clouds.shape[2] == 3


def solve(problem: PatchProblem) -> tuple[Tensor]:
    members = find_patches(problem.clouds.mT.contiguous().numpy(force=True), problem.centres, problem.size)
    return (torch.from_numpy(members).long(),)
