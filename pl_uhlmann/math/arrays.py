"""One way to write array code for NumPy, autograd, JAX and torch."""

import sys
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from autograd.tracer import getval, isbox
from pennylane import math as qmath
from pennylane import numpy as autograd_numpy

Array: TypeAlias = Any
"""A NumPy array, or an autograd, JAX or torch tensor."""


def _framework(array: Array) -> str:
    if isbox(array) or isinstance(array, autograd_numpy.tensor):
        return "autograd"
    if isinstance(array, (np.ndarray, np.generic, float, int, complex)):
        return "numpy"
    return qmath.get_interface(array)


def namespace(*arrays: Array) -> Any:
    """The NumPy-like module whose functions take all of these arrays."""
    frameworks = set(map(_framework, arrays))
    if {"jax", "torch"} <= frameworks:
        raise ValueError("JAX arrays and torch tensors cannot be mixed. Convert one of them.")
    if "jax" in frameworks:
        return sys.modules["jax"].numpy
    if "torch" in frameworks:
        return sys.modules["torch"]
    return autograd_numpy if "autograd" in frameworks else np


def is_traced(array: Array) -> bool:
    """Whether a derivative may be taken through this array."""
    framework = _framework(array)
    if framework == "autograd":
        return isbox(array)
    return framework != "numpy" and qmath.requires_grad(array, interface=framework)


def constant(array: Array) -> Array:
    """The same values, cut off from every derivative."""
    framework = _framework(array)
    if framework == "autograd":
        return np.asarray(getval(array))
    return array if framework == "numpy" else qmath.detach(array, like=framework)


def concrete(array: Array) -> np.ndarray | None:
    """The values as a NumPy array, or None where there are none, as under `jax.jit`."""
    array = constant(array)
    framework = _framework(array)
    if framework == "torch":
        try:
            return array.resolve_conj().resolve_neg().cpu().numpy()
        except RuntimeError:  # torch.func hides the storage
            return None
    return None if framework == "jax" and is_traced(array) else np.asarray(array)


def as_complex(*arrays: Array) -> tuple[Array, ...]:
    """The arrays in one framework, at its highest complex precision."""
    xp = namespace(*arrays)
    if xp.__name__ == "torch":
        return tuple(
            a.to(xp.complex128) if xp.is_tensor(a) else xp.tensor(np.array(a, dtype=complex))
            for a in arrays
        )
    return tuple(
        a * np.complex128(1)
        if _framework(a) == "autograd"
        else (np if xp is autograd_numpy else xp).asarray(a, dtype=complex)
        for a in arrays
    )


def as_real(*arrays: Array) -> list[Array]:
    """Real arrays in one framework, at its highest precision."""
    return [namespace(array).real(array) for array in as_complex(*arrays)]


def like(values: Array, reference: Array) -> Array:
    """NumPy `values` as complex numbers that combine with `reference`."""
    return as_complex(values, constant(reference))[0]


def epsilon(array: Array) -> float:
    """The rounding unit of the array's dtype."""
    return _epsilon(getattr(array, "dtype", float))


@cache
def _epsilon(dtype: Any) -> float:
    name = str(dtype).removeprefix("torch.")
    if name == "bfloat16":
        return 2.0**-7
    return (
        max(DOUBLE, float(np.finfo(name).eps)) if name.startswith(("float", "complex")) else DOUBLE
    )


DOUBLE = float(np.finfo(float).eps)


def is_single(array: Array) -> bool:
    return epsilon(array) > DOUBLE


def dagger(matrix: Array) -> Array:
    xp = namespace(matrix)
    return xp.conj(xp.swapaxes(matrix, -1, -2))


def trace(matrix: Array) -> Array:
    """The trace over the last two axes."""
    return namespace(matrix).sum(matrix * identity(matrix), axis=(-2, -1))


def identity(matrix: Array) -> Array:
    """The identity of the same size and framework."""
    return like(np.eye(matrix.shape[-1]), matrix)


def squared_modulus(array: Array) -> Array:
    """|array|², which unlike `abs` is smooth at zero."""
    xp = namespace(array)
    return xp.real(array * xp.conj(array))


def inverse_or_zero(values: Array) -> Array:
    """1 / values for constant values of at least zero, and 0 for 0."""
    xp = namespace(values)
    return (values > 0) / xp.where(values > 0, values, 1.0)


def permute(tensor: Array, axes: list[int]) -> Array:
    xp = namespace(tensor)
    return tensor.permute(*axes) if xp.__name__ == "torch" else xp.transpose(tensor, axes)
