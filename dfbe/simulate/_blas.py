"""Keeping NumPy's BLAS to one thread while batches run.

The matrix products of a batch are just large enough to wake OpenBLAS's own threads, which then
spin on the cores that the other workers need.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import threading
from collections.abc import Callable, Iterator

_lock = threading.Lock()
_users = 0
_saved = 1


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit OpenBLAS until the last concurrent user leaves. Any other BLAS is left as it is."""
    global _users, _saved
    get_threads, set_threads = _controls()
    with _lock:
        if not _users:
            _saved = get_threads()
            set_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                set_threads(_saved)


@functools.cache
def _controls() -> tuple[Callable[[], int], Callable[[int], object]]:
    with contextlib.suppress(ImportError, OSError, AttributeError):
        # Except on Windows, a library's handle also finds the symbols of those it links to.
        library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
        for prefix in ("scipy_openblas", "openblas"):
            for suffix in ("64_", ""):
                getter, setter = (f"{prefix}_{verb}_num_threads{suffix}" for verb in ("get", "set"))
                if hasattr(library, getter):
                    return getattr(library, getter), getattr(library, setter)
    return lambda: 1, lambda _: None
