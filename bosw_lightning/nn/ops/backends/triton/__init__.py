"""The GPU kernel."""
