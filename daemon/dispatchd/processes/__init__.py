"""Work that may hang, crash or take too much memory, kept in processes that can be ended."""
