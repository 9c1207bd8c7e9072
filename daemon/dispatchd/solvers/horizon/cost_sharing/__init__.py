"""A bound on a non-smooth horizon that is too large to branch on.

Two easier problems can be solved exactly: one interval with its balance but no ramps, and one unit with its ramps but
no balance. Share the cost of each output between its interval and its unit, in any way at all. Every plan then costs at
least the sum of the intervals' least shares and the units' least shares.

`cells.py` cuts the outputs into ranges, `shares.py` looks for good shares, and `bound.py` works out what they prove.
The bound holds however poor the shares are. `drawing.py` makes plans from them, and `solve.py` runs the whole.
"""
