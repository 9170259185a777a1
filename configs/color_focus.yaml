# The paper's colour transfer with focus: axial directions that lean to where the cost is high.
format_version: 1
task: color
selector:
  name: focus
