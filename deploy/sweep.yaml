# wandb sweep deploy/sweep.yaml, then the `wandb agent` command that it prints, from the checkout.
name: selectors
project: bosw-lightning
program: train.py
method: grid
metric: {name: val/sw2, goal: minimize}
parameters:
  selector.name:
    values: [sw, cqsw, rcqsw, bosw, rbosw, abosw, arbosw, axial, orthonormal, focus]
  selector.n_projections:
    values: [10, 100]
  seed_everything:
    values: [0, 1, 2]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - --config=ae_abosw.yaml
  - --wandb.mode=online
  - ${args}
