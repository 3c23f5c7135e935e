"""Keeping the linear algebra libraries to one thread while we work on small matrices.

NumPy and SciPy each bring a pool of threads, which spin for a while after every call. Work that
goes back and forth between the two, as an optimiser's does, then runs many times slower than with
no threads at all.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (so that its library is loaded before the pools are listed)
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """It holds for the whole process, so the first to enter sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _pools().limit(limits=1)
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


_LIMIT = _Limit()


@contextlib.contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """A context, or with `@one_thread()` a decorator. The user's own setting returns afterwards."""
    if not wanted:
        yield
        return
    _LIMIT.enter()
    try:
        yield
    finally:
        _LIMIT.leave()
