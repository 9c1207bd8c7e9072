"""The solver in a process of its own, which the service can end and replace."""
