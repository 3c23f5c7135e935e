"""Knowing another library's objects by their classes, without importing that library."""

from functools import cache, lru_cache
from typing import Any

_LIBRARIES = ("qutip", "qiskit", "dynamiqs", "cirq", "braket")


def library_of(value: Any) -> str | None:
    return _library_of_class(value.__class__)


@cache
def _library_of_class(cls: Any) -> str | None:
    packages = {str(kind.__module__).partition(".")[0] for kind in cls.__mro__}
    if "qiskit_aer" in packages:
        return "qiskit"
    return next((name for name in _LIBRARIES if name in packages), None)


def is_named(value: Any, *names: str, package: str = "") -> bool:
    """Whether its class, or a base of that, has one of these names, in any or the given package."""
    return _class_is_named(value.__class__, names, package)


@lru_cache(maxsize=1024)
def _class_is_named(cls: Any, names: tuple[str, ...], package: str) -> bool:
    return any(k.__name__ in names and str(k.__module__).startswith(package) for k in cls.__mro__)
