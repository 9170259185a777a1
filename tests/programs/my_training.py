"""A stock Trainer on two ranks. Its arguments are the dataset and the strategy."""

import json
import sys
from pathlib import Path

import lightning

from bosw_lightning import Autoencoder, PointCloudDataModule

if __name__ == "__main__":
    data = PointCloudDataModule(sys.argv[1], n_points=32, batch_size=8)
    model = Autoencoder(n_points=32, latent_dim=16, selector="rbosw", n_projections=12)
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", devices=2, strategy=sys.argv[2], enable_progress_bar=False
    )
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data)
    predicted = sum(map(len, trainer.predict(model, data)))
    Path(f"rank{trainer.global_rank}.json").write_text(
        json.dumps(scores | {"predicted": predicted, "steps": trainer.global_step})
    )
