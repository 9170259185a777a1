# The paper's colour transfer with RBOSW: Bayesian optimisation, repeated as training goes.
format_version: 1
task: color
selector:
  name: rbosw
