"""Keeps the process as small, and its pauses as short, in its twelfth month as in its first."""

import ctypes
import gc

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_ARENA_MAX = -8


def prepare() -> None:
    """Set up the collector and the allocator. Call it after the imports, before any thread."""
    gc.freeze()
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
