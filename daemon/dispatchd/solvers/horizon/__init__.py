"""Intervals that are solved together, with all of their constraints. `solve` is the way in."""
