"""Which units to run: a mixed-integer program written straight to HiGHS, and a search that solves it in parts.

`model.py` puts the program together from the other files, each of which has one group of rules. Start there.
"""
