# The paper's gradient flow with BOSW: one round of Bayesian optimisation, at the start.
format_version: 1
task: flow
selector:
  name: bosw
