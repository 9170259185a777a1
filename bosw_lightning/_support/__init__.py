"""Errors, atomic writes and progress bars."""
