"""Selectors as a user would write them."""

import torch

from bosw_lightning import Selector


class Mine(Selector):
    def __init__(self, oversample=4):
        self.oversample = oversample

    def select(self, costs, *, n_projections, dim, generator, progress):
        pool = torch.randn(self.oversample * n_projections, dim, generator=generator)
        pool = torch.nn.functional.normalize(pool, dim=1)
        return pool[costs(pool).topk(n_projections).indices]


class Remembers(Mine):
    def __init__(self):
        super().__init__()
        self.seen, self.progress = [], []

    def select(self, costs, **options):
        self.progress.append(options["progress"])
        return super().select(costs, **options)

    def observe(self, directions, costs):
        self.seen.append(costs)


class WrongShape(Selector):
    def select(self, costs, **options):
        return torch.ones(2, 2)


class Seeded(Mine):
    def __init__(self, seed, reduction):
        super().__init__()
        self.seed, self.reduction = seed, reduction
