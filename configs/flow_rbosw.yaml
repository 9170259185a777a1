# The paper's gradient flow with RBOSW: Bayesian optimisation, repeated as training goes.
format_version: 1
task: flow
selector:
  name: rbosw
