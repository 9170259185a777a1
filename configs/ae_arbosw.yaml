# The paper's autoencoder with ARBOSW: a refined Coulomb design, rotated and restarted.
format_version: 1
task: autoencoder
selector:
  name: arbosw
