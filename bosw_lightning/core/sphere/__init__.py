"""Directions that do not depend on the data: fixed designs, and their random turns and scrambles."""
