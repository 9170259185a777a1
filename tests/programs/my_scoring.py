"""Scores clouds on several ranks, of which only the first holds the reference."""

import json

import torch

from bosw_lightning import GenerationScores, ReconstructionScores


def scores(rank, ranks):
    generator = torch.Generator().manual_seed(0)
    outputs, targets = torch.rand(2, 5, 30, 3, generator=generator)
    paired, unpaired = ReconstructionScores(0.2), GenerationScores()
    paired.update(outputs[rank::ranks], targets[rank::ranks])
    unpaired.update(outputs[rank::ranks], real=False)
    if rank == 0:
        unpaired.update(targets, real=True)
    return {name: float(value) for name, value in (paired.compute() | unpaired.compute()).items()}


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    found = scores(torch.distributed.get_rank(), 2)
    if torch.distributed.get_rank() == 0:
        print(json.dumps(found))
    torch.distributed.destroy_process_group()
