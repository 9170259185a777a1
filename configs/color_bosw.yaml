# The paper's colour transfer with BOSW: one round of Bayesian optimisation, at the start.
format_version: 1
task: color
selector:
  name: bosw
