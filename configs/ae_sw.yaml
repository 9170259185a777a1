# The paper's autoencoder with Monte Carlo directions, fresh at each step.
format_version: 1
task: autoencoder
selector:
  name: sw
