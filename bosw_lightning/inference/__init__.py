"""Using a trained autoencoder. Nothing here needs Lightning."""
