# The paper's autoencoder with ABOSW. It spells the recipe out, so this is the file to copy and edit.
# `bosw train --config ae_abosw.yaml --print_config` shows every other setting.
format_version: 1
task: autoencoder
seed_everything: 0

selector:
  name: abosw          # a Coulomb design, refined once by Bayesian optimisation
  n_projections: 100   # L

data:
  root: null           # null is `shapenet` under $BOSW_DATA, else under data/
  eval_root: null      # null is `modelnet40` beside it, else a part of the training set
  batch_size: 128      # over all devices together
  n_points: 2048

model:
  optimizer: sgd
  lr: 0.001
  momentum: 0.9
  weight_decay: 0.0005
  schedule: constant

trainer:
  max_epochs: 400
