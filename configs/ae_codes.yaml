# For codes that tell classes apart, without labels: a longer code, from half of the patches at each step.
format_version: 1
task: autoencoder

selector:
  name: axial
  n_projections: 32

data:
  batch_size: 32
  n_points: 1024
  mirror: true

model:
  encoder: graph
  encoder_options: {patches: 128, dropout: 0.5, width: 96}
  decoder: patches
  loss: sliced_chamfer
  latent_dim: 2048
  optimizer: adamw
  lr: 0.002
  weight_decay: 0.3
  schedule: cosine   # it ends at max_epochs, so set that to the time that you have

trainer:
  max_epochs: 60
  check_val_every_n_epoch: 10
