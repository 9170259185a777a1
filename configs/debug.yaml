# An overlay for a quick trial of the autoencoder: --config ae_abosw.yaml --config debug.yaml
format_version: 1
data:
  batch_size: 8
  n_points: 256
trainer:
  max_steps: 20
wandb:
  mode: disabled
