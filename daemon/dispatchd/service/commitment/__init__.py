"""Advice on which units to start and stop. It is worked out in another process, and changes no setpoint."""
