"""The LightningModules: the autoencoder, the gradient flow and colour transfer."""
