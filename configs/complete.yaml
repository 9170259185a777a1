# Learns to complete depth scans, from any set of whole, upright shapes. `bosw complete` then uses it.
# With a GPU, raise data.n_points, model.latent_dim and trainer.max_epochs.
format_version: 1
task: autoencoder

data:
  batch_size: 32
  n_points: 1024
  depth_views: true
  mirror: true
  stretch: 0.25

model:
  encoder: graph
  encoder_options: {patches: 64, neighbours: 16, dropout: 0.0, links: 8}
  decoder: patches
  loss: chamfer
  loss_options: {squared: false}
  latent_dim: 512
  optimizer: adamw
  lr: 0.003
  weight_decay: 0.05
  schedule: cosine   # it ends at max_epochs, so set that to the time that you have
  exact_clouds: 32

trainer:
  max_epochs: 40
  check_val_every_n_epoch: 10
