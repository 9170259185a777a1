# The paper's gradient flow with Monte Carlo directions, fresh at each step.
format_version: 1
task: flow
selector:
  name: sw
