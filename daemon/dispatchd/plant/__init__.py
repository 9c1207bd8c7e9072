"""What is known of the plant: where each unit is, what it may do, and what load it must meet.

It is pure: it reads no clock, file or socket. `Plant` is the way in, and each part of it owns its own state.
"""
