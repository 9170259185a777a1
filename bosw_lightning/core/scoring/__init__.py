"""Scores of clouds and meshes, as plain functions of arrays. docs/scoring.md defines them."""
