# The paper's gradient flow with focus: axial directions that lean to where the cost is high.
format_version: 1
task: flow
selector:
  name: focus
