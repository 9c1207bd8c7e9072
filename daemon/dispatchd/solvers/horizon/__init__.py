"""Intervals that ramps, reserve or an emission cap tie together. `solve` is the way in."""
