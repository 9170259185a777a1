"""From a dataset to batches. Only ``clouds.py`` and its samplers need Lightning, so a trained model uses the rest."""
