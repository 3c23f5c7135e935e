"""Keeping JAX from rounding the factors of our products.

On a recent NVIDIA GPU, JAX by default multiplies single-precision matrices in the TensorFloat-32
format, which keeps three digits. A fidelity then comes out wrong in its fourth digit, with no
warning. JAX reads its setting as each product is traced, so the setting must hold wherever our
code is entered: by the user, by PennyLane, or by JAX for a rule of differentiation.
"""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A decorator. The user's own setting still holds for the rest of their program."""

    @wraps(function)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        jax = sys.modules.get("jax")
        if jax is None or jax.config.jax_enable_x64:  # we then work in doubles, which stay whole
            return function(*args, **kwargs)
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return guarded


def guard_public_names(*modules: ModuleType) -> None:
    """Gives `full_precision` to each function and constructor in `__all__`, so none is missed."""
    for module in modules:
        for name in module.__all__:
            public = getattr(module, name)
            if inspect.isfunction(public):
                guarded = full_precision(public)
                # A pickle finds a function in the module that defines it.
                for home in module, sys.modules[public.__module__]:
                    setattr(home, name, guarded)
            elif inspect.isclass(public) and "__init__" in vars(public):
                public.__init__ = full_precision(public.__init__)  # type: ignore[method-assign]
