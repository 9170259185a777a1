# The paper's gradient flow with ARBOSW: a refined Coulomb design, rotated and restarted.
format_version: 1
task: flow
selector:
  name: arbosw
