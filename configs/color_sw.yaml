# The paper's colour transfer with Monte Carlo directions, fresh at each step.
format_version: 1
task: color
selector:
  name: sw
