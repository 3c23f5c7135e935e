"""One way to write array code for NumPy, autograd, JAX and torch."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox
from pennylane import compiler
from pennylane import numpy as autograd_numpy
from typing_extensions import TypeAliasType

Array = TypeAliasType("Array", Any)
"""A NumPy array, or an autograd, JAX or torch tensor."""

_FRAMEWORKS: dict[type, str] = {}


def _framework(array: Array) -> str:
    kind = type(array)
    if kind not in _FRAMEWORKS:
        if isbox(array) or isinstance(array, autograd_numpy.tensor):
            _FRAMEWORKS[kind] = "autograd"
        else:  # a subclass, such as torch's Parameter or a tracer, goes with its base
            packages = {str(base.__module__).partition(".")[0] for base in kind.__mro__}
            jax = "jax" if packages & {"jax", "jaxlib"} else "numpy"
            _FRAMEWORKS[kind] = "torch" if "torch" in packages else jax
    return _FRAMEWORKS[kind]


def namespace(*arrays: Array) -> Any:
    """The NumPy-like module whose functions take all of these arrays."""
    if len(arrays) == 1 and type(arrays[0]) is np.ndarray:  # asked dozens of times in a small step
        return np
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
    if type(array) is np.ndarray:
        return False
    framework = _framework(array)
    if framework == "autograd":
        return isbox(array)
    if framework == "torch":
        # Forward mode leaves `requires_grad` unset.
        torch = sys.modules["torch"]
        return (
            array.requires_grad or torch.autograd.forward_ad.unpack_dual(array).tangent is not None
        )
    return framework == "jax" and isinstance(array, sys.modules["jax"].core.Tracer)


def is_trainable(array: Array) -> bool:
    """Traced now, or marked for it. Gradient transforms need the same gates in both cases."""
    return is_traced(array) or getattr(array, "requires_grad", False)


def is_traced_twice(array: Array) -> bool:
    """Whether a second derivative is visibly being taken. Torch's does not show in advance."""
    if _framework(array) == "jax":
        return hasattr(getattr(array, "primal", None), "primal")
    return isbox(array) and isbox(array._value)


def constant(array: Array) -> Array:
    """The same values, cut off from every derivative."""
    if type(array) is np.ndarray:
        return array
    framework = _framework(array)
    if framework == "autograd":
        return np.asarray(getval(array))
    if framework == "jax":
        return sys.modules["jax"].lax.stop_gradient(array) if is_traced(array) else array
    return array.detach() if framework == "torch" else array


def concrete(array: Array) -> np.ndarray | None:
    """The values as a NumPy array, or None where there are none, as under `jax.jit`."""
    if type(array) is np.ndarray:
        return array
    if (framework := _framework(array)) == "autograd":
        return np.asarray(getval(array))
    if framework == "torch":
        try:
            return array.numpy(force=True)
        except RuntimeError:  # torch.func hides the storage, as a batched backward pass does
            return None
    array = constant(array)
    return None if framework == "jax" and is_traced(array) else np.asarray(array)


def accelerator_of(arrays: Iterable[Array]) -> Any:
    """The GPU, or other device than the CPU, that any of the arrays is on, or None."""
    for array in arrays:
        if (framework := _framework(array)) == "torch" and not array.is_cpu:
            return array.device
        if framework == "jax":  # a traced array has no device yet, and will be on the default one
            devices = sys.modules["jax"].devices() if is_traced(array) else array.devices()
            if (device := next(iter(devices))).platform != "cpu":
                return device
    return None


def torch_on_gpu(arrays: Iterable[Array]) -> bool:
    return accelerator_of(array for array in arrays if _framework(array) == "torch") is not None


def moved_beside(array: Array, others: Iterable[Array]) -> Array:
    """A tensor of torch goes to the GPU that any of the others is on. JAX does so by itself."""
    if _framework(array) != "torch" or (device := accelerator_of(others)) is None:
        return array
    return array.to(device)


def as_complex(*arrays: Array) -> tuple[Array, ...]:
    """The arrays in one framework, at its highest complex precision."""
    if set(map(type, arrays)) == {np.ndarray}:
        return tuple([array.astype(complex, copy=False) for array in arrays])
    xp = namespace(*arrays)
    if xp.__name__ == "torch":
        # PennyLane makes some constants on the CPU, so any other device wins.
        device = max((a.device for a in arrays if xp.is_tensor(a)), key=lambda d: d.type != "cpu")
        tensors = (
            a if xp.is_tensor(a) else xp.from_numpy(np.array(a, dtype=complex)) for a in arrays
        )
        return tuple(a.to(device, xp.complex128) for a in tensors)
    return tuple(
        (a if getattr(a, "dtype", float) == np.complex128 else a * np.complex128(1))
        if _framework(a) == "autograd"
        else (np if xp is autograd_numpy else xp).asarray(a, dtype=complex)
        for a in arrays
    )


def as_real(*arrays: Array) -> list[Array]:
    """Real arrays in one framework, at its highest precision."""
    return [namespace(array).real(array) for array in as_complex(*arrays)]


def like(values: Array, reference: Array) -> Array:
    """NumPy `values` as complex numbers that combine with `reference`."""
    framework = _framework(reference)
    if framework == "torch":
        return as_complex(values, reference.new_empty(0))[0]
    if framework == "jax":
        return sys.modules["jax"].numpy.asarray(values, dtype=complex)
    return as_complex(values)[0]


def shape_of(number: Array) -> tuple[int, ...]:
    """`np.shape` of a gate's parameter, in any framework, and far sooner."""
    return tuple(getattr(number, "shape", ()))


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
    return namespace(matrix).conj(matrix.swapaxes(-1, -2))


def trace(matrix: Array) -> Array:
    """The trace over the last two axes."""
    steps = np.arange(matrix.shape[-1])
    return namespace(matrix).sum(matrix[..., steps, steps], axis=-1)


def identity(matrix: Array) -> Array:
    """The identity of the same size and framework."""
    return like(np.eye(matrix.shape[-1]), matrix)


def squared_modulus(array: Array) -> Array:
    """|array|², which unlike `abs` is smooth at zero."""
    xp = namespace(array)
    return xp.real(array * xp.conj(array))


def at_most_one(values: Array) -> Array:
    """Of constant values. NumPy's `clip` takes several times as long as its `minimum`."""
    return np.minimum(values, 1.0) if isinstance(values, np.generic) else values.clip(max=1)


def inverse_or_zero(values: Array) -> Array:
    """1 / values for constant values of at least zero, and 0 for 0."""
    xp = namespace(values)
    return (values > 0) / xp.where(values > 0, values, 1.0)


def permute(tensor: Array, axes: list[int]) -> Array:
    return tensor.permute(*axes) if _framework(tensor) == "torch" else tensor.transpose(tuple(axes))


def alike(*arrays: Array) -> Sequence[Array]:
    """The arrays in a form that one product takes. Real ones stay real, if all of them are."""
    frameworks = set(map(_framework, arrays))
    if frameworks.isdisjoint(("jax", "torch")):
        return arrays
    if any("complex" in str(array.dtype) for array in arrays):
        return as_complex(*arrays)
    if "torch" not in frameworks:
        return arrays
    torch = sys.modules["torch"]
    device = next(a.device for a in arrays if torch.is_tensor(a))
    return [
        a if torch.is_tensor(a) else torch.tensor(np.array(a, float), device=device) for a in arrays
    ]


def matmul(first: Array, second: Array) -> Array:
    """`first @ second`. XLA merges small sums of products into one loop, but calls each `dot`.

    Longer sums it would share among threads, which costs more than the call. NumPy's own `dot`
    starts sooner than its `@`.
    """
    if type(first) is type(second) is np.ndarray:
        return first.dot(second) if first.ndim == second.ndim == 2 else first @ second
    first, second = alike(first, second)
    work = max(math.prod(first.shape) * second.shape[-1], math.prod(second.shape) * first.shape[-2])
    if work <= 10_000 and first.shape[-1] < 16 and "jax" in (_framework(first), _framework(second)):
        return (first[..., None] * second[..., None, :, :]).sum(-2)
    return first @ second


def either(condition: Array, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """`first()` if the condition holds, and else `second()`, which must always be right."""
    if (known := concrete(condition)) is not None:
        return first() if known else second()
    if _framework(condition) == "jax":
        return sys.modules["jax"].lax.cond(condition, first, second)
    return second()


def when_known(check: Callable[..., None], *arrays: Array) -> None:
    """Gives `check` the arrays' values: at once, or under `jax.jit` at each run of the program."""
    values = list(map(concrete, arrays))
    if all(value is not None for value in values):
        check(*values)
    elif namespace(*arrays).__name__ == "jax.numpy" and not compiler.active():
        sys.modules["jax"].debug.callback(
            lambda *known: check(*map(np.asarray, known)), *map(constant, arrays)
        )


def unstack(array: Array) -> Sequence[Array]:
    """Along the first axis. Taking each by its index would cost a whole array in the gradient."""
    framework = _framework(array)
    if framework == "jax":
        return sys.modules["jax"].numpy.unstack(array)
    return array.unbind() if framework == "torch" else [array[k] for k in range(len(array))]


def stack_many(arrays: Sequence[Array]) -> Array:
    """Along a new first axis. Autograd's own takes a time that is quadratic in their number."""
    xp = namespace(*arrays)
    if xp is np:  # whose `stack` reshapes each array in Python
        return np.array(arrays)
    if xp.__name__ == "torch" and not all(map(xp.is_tensor, arrays)):
        arrays = as_complex(*arrays)
    if xp is not autograd_numpy or len(arrays) <= 32:
        return xp.stack(list(arrays))
    return xp.concatenate([xp.stack(list(arrays[k : k + 32])) for k in range(0, len(arrays), 32)])


def real_if_possible(array: np.ndarray) -> np.ndarray:
    """Real arithmetic is about three times faster."""
    return array if array.imag.any() else np.ascontiguousarray(array.real)


def logarithm(value: float) -> float:
    """The natural logarithm, and −∞ for anything that is not positive."""
    return math.log(value) if value > 0 else -math.inf


def summed_to(shape: tuple[int, ...], gradient: np.ndarray) -> np.ndarray:
    """The gradient in an array of this shape, from that in the array as it was broadcast."""
    if gradient.shape == shape:
        return gradient
    padded = (1,) * (gradient.ndim - len(shape)) + shape
    return gradient.sum(tuple(k for k, size in enumerate(padded) if size == 1)).reshape(shape)
