"""The parts of `dispatchd.api`: what a caller may pass, what a run gives back, and how a caller is told of faults."""
