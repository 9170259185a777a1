# Our best recipe: sharp shapes, and codes that tell classes apart. docs/results.md has the comparison.
format_version: 1
task: autoencoder

selector:
  name: axial
  n_projections: 32

data:
  batch_size: 32

model:
  encoder: graph
  encoder_options: {patches: 64, dropout: 0.25, links: 8, width: 128}
  decoder: patches
  loss: sliced_chamfer
  latent_dim: 1024
  optimizer: adamw
  lr: 0.002
  weight_decay: 0.3
  schedule: cosine   # it ends at max_epochs, so set that to the time that you have

trainer:
  max_epochs: 60
