"""Work on constants that training would repeat at each step.

What the user gives is known by its `Content`, so an array that was changed in place is seen to be
new. Only our own copy of it, which nothing changes, is known by its identity and has a `Memo`.
"""

import copy
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from pl_uhlmann._warnings import recording, warn
from pl_uhlmann.linalg.arrays import Array

_Result = TypeVar("_Result")
_COMPARED_WHOLE = 2**25  # bytes; a longer array is known by its digest, which is slower


class Content:
    """The numbers that an array holds now, as a key."""

    def __init__(self, array: np.ndarray) -> None:
        if array.nbytes <= _COMPARED_WHOLE:
            data = array.tobytes()
        else:
            data = hashlib.sha1(np.ascontiguousarray(array).data, usedforsecurity=False).digest()
        self._whole = array.shape, array.dtype, data
        # Comparing bytes is ten times faster than hashing them, so the hash takes a sample.
        self._hash = hash((array.shape, data[:: len(data) // 512 | 1]))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Content) and self._whole == other._whole


class Store:
    """The latest results, of up to `most` in number and about `room` in bytes."""

    def __init__(self, most: int, room: int) -> None:
        self._most, self._room, self._lock = most, room, threading.Lock()
        self._known: OrderedDict[Hashable, tuple[Any, list[str], int]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], _Result], size: int) -> _Result:
        """`compute()`, which takes about `size` bytes to keep. Its warnings come every time."""
        with self._lock:
            if (found := self._known.get(key)) is not None:
                self._known.move_to_end(key)
        if found is not None:
            for message in found[1]:
                warn(message)
            return found[0]
        with recording() as messages:
            result = compute()
        with self._lock:
            self._known[key] = result, messages, size
            while len(self._known) > 1 and self._is_full():
                self._known.popitem(last=False)
        return result

    def _is_full(self) -> bool:
        sizes = [size for *_, size in self._known.values()]
        return len(sizes) > self._most or sum(sizes) > self._room


class Memo(dict[Hashable, Any]):
    """What has been worked out from one constant object. A pickle or deep copy starts empty."""

    def __reduce__(self) -> Any:
        return Memo, ()


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps the latest results for large NumPy matrices.

    Beside torch even quick work counts, since NumPy's threads then spin on the cores that it needs.
    """
    store = Store(4, 2**28)

    @functools.wraps(function)
    def wrapped(matrix: Array, *others: float) -> Any:
        if type(matrix) is not np.ndarray or matrix.shape[-1] < 32:
            return function(matrix, *others)
        compute = functools.partial(function, matrix, *others)
        return copy.copy(store.get((Content(matrix), *others), compute, 2 * matrix.nbytes))

    return wrapped
