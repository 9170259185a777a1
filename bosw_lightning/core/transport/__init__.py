"""Optimal transport. A lower bound certifies each plan."""
