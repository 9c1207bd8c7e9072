"""The parts that the searches and the proof share, for valve points, zones and several fuels."""
