# The patch encoder, whose patches do not see each other, with the sliced_chamfer loss. `bosw study losses` trains it.
format_version: 1
task: autoencoder

selector:
  name: axial
  n_projections: 32

data:
  batch_size: 32

model:
  encoder: patches
  decoder: patches
  loss: sliced_chamfer
  latent_dim: 1024
  optimizer: adam
  lr: 0.002
  weight_decay: 0.0
  schedule: cosine   # it ends at max_epochs, so set that to the time that you have

trainer:
  max_epochs: 60
