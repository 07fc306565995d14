"""Keeps the process as small, and its pauses as short, in its twelfth month as in its first."""

import ctypes
import gc

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_scratch() -> None:
    """glibc keeps freed pages that lie between live blocks, and a pass leaves many of them."""
    if _malloc_trim is not None:
        _malloc_trim(0)


def exempt_imports_from_collection() -> None:
    """A full collection holds up the event loop while it visits every object, imports too."""
    gc.freeze()
