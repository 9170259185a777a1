# The paper's network and loss, with the optimiser that trains them fastest. docs/performance.md has the comparison.
format_version: 1
task: autoencoder

selector:
  name: axial
  n_projections: 24

data:
  batch_size: 32

model:
  optimizer: adam
  lr: 0.0005
  weight_decay: 0.0
  schedule: cosine   # it ends at max_epochs, so set that to the time that you have

trainer:
  max_epochs: 60
