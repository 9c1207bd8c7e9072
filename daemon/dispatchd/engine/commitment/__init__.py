"""Commitment: study -> problem -> search -> check -> schedule. `solve.py` leads through it."""
