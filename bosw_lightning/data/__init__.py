"""Datasets: their layouts, their preprocessing, generated demo input, and the DataModules."""
