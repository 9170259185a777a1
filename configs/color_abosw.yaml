# The paper's colour transfer with ABOSW: a Coulomb design, refined once.
format_version: 1
task: color
selector:
  name: abosw
