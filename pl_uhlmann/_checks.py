"""Checks of arguments and of machine size that every layer shares."""

import math
import numbers
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

import psutil

COMPLEX_BYTES = 16
_ALWAYS_FITS = 2**26
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLargeError(MemoryError, ValueError):
    """A request was refused before it started, because of its size."""


def real_number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    try:
        if isinstance(value, (str, bool, complex)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a plain real number, got {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return number


def fraction(name: str, value: Any, *, zero: bool = False, one: bool = False) -> float:
    """`value` as a float between 0 and 1; `zero` and `one` admit the ends."""
    number = real_number(name, value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise ValueError(f"{name} must lie in {interval}, got {value!r}. Try {name}=0.05.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`. Whole floats such as 1e9 are taken."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")
    return value


def available_memory() -> int:
    available = psutil.virtual_memory().available
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return available


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has free."""
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise TooLargeError(
            f"{what} needs about {Decimal(needed) / 2**30:.4g} GiB of memory, and "
            f"{available / 2**30:.3g} GiB is free. {remedy}"
        )
