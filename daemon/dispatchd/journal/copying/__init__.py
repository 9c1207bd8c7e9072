"""`dispatchd journal copy`: a backup, or a move between SQLite and PostgreSQL."""
