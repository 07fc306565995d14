"""Keeps the process as small, and its pauses as short, in its twelfth month as in its first."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_ARENA_MAX = -8
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""With Python's 700, what a fleet's commit makes would be looked through several times over."""


@contextmanager
def loading_modules() -> Iterator[None]:
    """Import with the collector off. It would take a third of the start, and modules all stay."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def prepare() -> None:
    """Set up the allocator and the collector. Call it before any thread starts."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)  # a thread's own heap cannot be trimmed at its top


def settle() -> None:
    """Collect garbage after a start or a reload, and exempt what stays from later collections.

    A full collection holds up the event loop for as long as it has objects to visit.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def release_scratch() -> None:
    """Give freed memory back to the system.

    glibc keeps freed pages that lie between live blocks, and a pass leaves many of them.
    """
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
