"""Datasets: their layouts, their cache, their preprocessing, and generated shapes. Nothing here needs Lightning."""
