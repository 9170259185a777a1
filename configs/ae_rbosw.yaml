# The paper's autoencoder with RBOSW: Bayesian optimisation, repeated as training goes.
format_version: 1
task: autoencoder
selector:
  name: rbosw
