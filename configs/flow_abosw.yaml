# The paper's gradient flow with ABOSW: a Coulomb design, refined once.
format_version: 1
task: flow
selector:
  name: abosw
