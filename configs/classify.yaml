# A classifier of shapes. The classes are the dataset's: its folders, or a manifest's labels.
format_version: 1
task: classifier

data:
  batch_size: 32
  n_points: 1024
  mirror: true
  stretch: 0.2

model:
  encoder: graph
  latent_dim: 512
  dropout: 0.15
  lr: 0.005

trainer:
  max_epochs: 60     # the learning rate falls to zero by then
  check_val_every_n_epoch: 10
