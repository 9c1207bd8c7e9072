"""The parts of the direct method: segments of convex cost, their supply curve, and losses."""
