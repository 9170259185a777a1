"""What ``bosw train`` adds to a stock Trainer: settings, the run's folder, exact resume, signals and loggers."""
