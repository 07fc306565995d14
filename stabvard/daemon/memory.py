"""Keeps the process as small, and its pauses as short, in its twelfth month as in its first."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_KEPT_SCRATCH = 32 << 20  # bytes; the most to which glibc would raise its mmap threshold by itself
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""With Python's 700, what a fleet's commit makes would be looked through several times over."""
_COLLECTIONS_TO_A_FULL_ONE = 4500  # about an hour's, with the default commit_interval
_SWITCH_INTERVAL = 0.0005
"""Seconds for which the loop waits for a busy thread, after each NumPy call that lets it run."""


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
    """Set up the allocator, the collector and thread switching. Call it before any thread runs."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 1, _COLLECTIONS_TO_A_FULL_ONE)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    if _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)  # a thread's own heap cannot be trimmed at its top
        # Or NumPy's scratch arrays would be given back and faulted in again, time after time.
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _KEPT_SCRATCH)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, _KEPT_SCRATCH)


def settle() -> None:
    """Collect garbage after a start or a reload, and exempt what stays from later collections.

    A full collection holds up the event loop for as long as it has objects to visit.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()


def collect_a_little() -> None:
    """Collect among the newest objects, and now and then among all.

    Python counts only the objects that add to the total. A daemon replaces its own, so they would
    gather uncounted for one long collection.
    """
    gc.collect(1 if gc.get_count()[2] < _COLLECTIONS_TO_A_FULL_ONE else 2)


def release_scratch() -> None:
    """Give freed memory back to the system.

    glibc keeps freed pages that lie between live blocks, and a pass leaves many of them.
    """
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
