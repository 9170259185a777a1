"""One training run: its settings, its folder, checkpoints, resume, signals and logging."""
