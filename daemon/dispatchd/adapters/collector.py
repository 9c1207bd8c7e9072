"""Keeping the pauses of Python's garbage collector short."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def sparing_what_is_loaded() -> Iterator[None]:
    """Otherwise each full collection walks through every library, and holds up the setpoints for about 60 ms."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
