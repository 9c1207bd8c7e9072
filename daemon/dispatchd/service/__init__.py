"""The loop: event in, decide, commit, publish. `loop.py` leads through it. The clock and the broker are passed in."""
