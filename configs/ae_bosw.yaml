# The paper's autoencoder with BOSW: one round of Bayesian optimisation, at the start.
format_version: 1
task: autoencoder
selector:
  name: bosw
