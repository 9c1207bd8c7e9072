"""Branch and bound on a non-smooth horizon, which proves a small one."""
