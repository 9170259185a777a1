"""A LightningModule from outside the package: padded batches, and two calls of the loss in each step.

Run as a program, it trains with the Trainer options in its JSON argument and saves what each rank saw.
"""

import json
import sys

import lightning
import torch

from bosw_lightning import SelectorCallback, SlicedWassersteinLoss


def batches():
    generator = torch.Generator().manual_seed(0)
    clouds, lengths = torch.randn(16, 20, 3, generator=generator), torch.randint(5, 21, (16,), generator=generator)
    clouds[torch.arange(20) >= lengths[:, None]] = torch.nan
    return torch.utils.data.TensorDataset(clouds + 2, lengths)


class Mover(lightning.LightningModule):
    def __init__(self, selector="rbosw", **options):
        super().__init__()
        self.layer, self.loss = torch.nn.Linear(3, 3), SlicedWassersteinLoss(selector, 8, **options)
        self.other = SlicedWassersteinLoss("rcqsw", 8)
        self.seen = []

    def configure_callbacks(self):
        return [SelectorCallback()]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def train_dataloader(self):
        size, data = 4 // self.trainer.world_size, batches()
        sampler = torch.utils.data.DistributedSampler(data, self.trainer.world_size, self.global_rank, shuffle=False)
        return torch.utils.data.DataLoader(data, size, sampler=sampler)

    def training_step(self, batch, batch_idx):
        clouds, lengths = batch
        moved = self.layer(clouds.nan_to_num() - 2)
        first = self.loss(moved, clouds, x_lengths=lengths, y_lengths=lengths)
        directions = self.loss.directions
        second = self.loss(moved[:, :5], clouds, y_lengths=lengths)
        total = first + second + self.other(moved, clouds, y_lengths=lengths)
        return {"loss": total, "first": directions}

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.seen.append(outputs | {"second": self.loss.directions, "random": self.other.directions})


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Dropout(), torch.nn.Linear(8, 1))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())

    def train_dataloader(self):
        return torch.utils.data.DataLoader(torch.arange(48.0).view(16, 3).sin(), 4, shuffle=True)

    def training_step(self, batch, batch_idx):
        self.log("train/loss", loss := (self.layers(batch) - batch[:, :1]).square().mean())
        return loss


def fit(module, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(**{"accelerator": "cpu", "max_epochs": 3} | quiet | options)
    trainer.fit(module)
    return trainer


if __name__ == "__main__":
    torch.manual_seed(0)
    module = Mover(refresh_every=3)
    trainer = fit(module, **json.loads(sys.argv[1]))
    trainer.save_checkpoint("mover.ckpt")
    torch.save(module.seen, f"seen{trainer.global_rank}.pt")
