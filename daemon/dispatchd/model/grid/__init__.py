"""The transmission grid, as a DC power flow: its file, its topology, and the flows that a dispatch gives."""
