"""The gateway's file: its links, their units and points, and what can be checked before any device is touched."""
