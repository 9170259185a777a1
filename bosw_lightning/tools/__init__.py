"""Small tools that are built from the core."""
