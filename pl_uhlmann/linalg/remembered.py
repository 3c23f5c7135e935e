"""Work on a constant matrix that training would repeat at each step."""

import copy
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pl_uhlmann.linalg.arrays import Array


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps the latest results for large NumPy matrices: training reads its target each step.

    Beside torch even quick work counts, since NumPy's threads then spin on the cores that it needs.
    """
    known: dict[Any, Any] = {}

    @functools.wraps(function)
    def wrapped(matrix: Array, *others: float) -> Any:
        if type(matrix) is not np.ndarray or matrix.shape[-1] < 32:
            return function(matrix, *others)
        digest = hashlib.sha1(np.ascontiguousarray(matrix).data, usedforsecurity=False).digest()
        key = matrix.shape, matrix.dtype, digest, *others
        if (found := known.get(key)) is None:
            found = function(matrix, *others)
            if len(known) >= 4:
                known.clear()
            known[key] = found
        return copy.copy(found)

    return wrapped
