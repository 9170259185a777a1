"""Optimal transport. Every plan ends in the check of ``certificate.py``, and ``solve.py`` picks the method."""
