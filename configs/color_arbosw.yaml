# The paper's colour transfer with ARBOSW: a refined Coulomb design, rotated and restarted.
format_version: 1
task: color
selector:
  name: arbosw
