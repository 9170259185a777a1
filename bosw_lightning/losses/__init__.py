"""Losses between batches of clouds. Each is a torch module that needs no Lightning."""
