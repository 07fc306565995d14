"""Keeps the process as small, and its pauses as short, in its twelfth month as in its first."""

import ctypes
import gc

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_ARENA_MAX = -8


def prepare() -> None:
    """Call it after the imports, and before any thread starts."""
    gc.freeze()
    if _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)  # a thread's own heap cannot be trimmed at its top


def settle() -> None:
    """After a start or a reload. A full collection holds up the loop, so spare it what stays."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def release_scratch() -> None:
    """glibc keeps freed pages that lie between live blocks, and a pass leaves many of them."""
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
