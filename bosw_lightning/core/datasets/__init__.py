"""From a path to a table of shapes, and their cache."""
