"""Derivatives that a framework's own reverse mode does not give."""

import importlib
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NoReturn, TypeAlias

import autograd.builtins
import autograd.extend
import numpy as np
import pennylane as qml
from autograd.differential_operators import make_jvp_reversemode

from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    concrete,
    constant,
    is_single,
    is_traced,
    is_traced_twice,
    like,
    namespace,
    stack_many,
)
from pl_uhlmann.linalg.jax_rules import Arrays, with_rule


def tangents(function: Callable[[Array], Array], point: Array) -> Array:
    """The derivative of a complex function in each entry of a real `point`, along a first axis.

    That is forward mode. Autograd and torch get it from two reverse passes, which all their
    operations support.
    """
    xp, size = namespace(point), math.prod(point.shape)

    def parts(x: Array) -> Array:
        value = function(x)
        if xp.__name__ == "torch" and not xp.is_tensor(value):
            value = xp.tensor(value)
        return xp.stack([xp.real(value), xp.imag(value)]) + 0 * xp.sum(x)

    if xp.__name__ == "jax.numpy":
        derivatives = sys.modules["jax"].jacfwd(parts)(point)
        columns = xp.moveaxis(
            xp.reshape(derivatives, (*derivatives.shape[: derivatives.ndim - point.ndim], size)),
            -1,
            0,
        )
    elif xp.__name__ == "torch":
        if xp.is_inference_mode_enabled():
            raise ValueError(
                "The Fisher information needs the state's derivatives, which "
                "torch.inference_mode() forbids. Use torch.no_grad() in its place."
            )
        keep = xp.is_grad_enabled()
        with xp.enable_grad():
            value = parts(point)
            dual = xp.zeros_like(value, requires_grad=True)
            (pulled,) = xp.autograd.grad(value, point, dual, create_graph=True)
            options = {"retain_graph": True, "create_graph": keep}
            columns = xp.stack(
                [xp.autograd.grad(p, dual, **options)[0] for p in pulled.reshape(-1)]
            )
    else:
        push = make_jvp_reversemode(parts)(point)
        columns = xp.stack([push(unit.reshape(point.shape)) for unit in np.eye(size)])
    return columns[:, 0] + 1j * columns[:, 1]


def if_differentiated(
    function: Callable[[Array], Array], otherwise: Callable[[Array], Array], array: Array
) -> Array:
    """`function(array)` if a derivative is taken through it, and else `otherwise(array)`.

    Under `jax.jit` every array is traced, and only JAX knows which are differentiated too. Catalyst
    differentiates the compiled program, and so always gets `function`.
    """
    if not is_traced(array):
        return otherwise(array)
    if namespace(array).__name__ != "jax.numpy" or qml.compiler.active():
        return function(array)

    def rule(_: Arrays, inputs: Arrays, changes: Arrays) -> tuple[Arrays, Arrays]:
        return sys.modules["jax"].jvp(lambda given: [function(given)], inputs, changes)

    return with_rule([otherwise(constant(array))], [array], rule)[0]


def can_recompute(arrays: Sequence[Array]) -> bool:
    """`torch.func` does not allow it."""
    if namespace(*arrays).__name__ != "torch":
        return True
    return all(concrete(a.reshape(-1)[:1]) is not None for a in arrays if is_traced(a))


def recomputed(
    function: Callable[[Sequence[Array]], Sequence[Array]], arrays: Sequence[Array]
) -> Sequence[Array]:
    """`function(arrays)`, which backpropagation runs again in place of keeping what it held."""
    if not any(map(is_traced, arrays)):
        return function(arrays)
    framework = namespace(*arrays).__name__
    if framework == "jax.numpy":
        return sys.modules["jax"].checkpoint(function)(arrays)
    if framework == "torch":
        checkpoint = importlib.import_module("torch.utils.checkpoint").checkpoint
        return checkpoint(lambda *given: function(given), *arrays, use_reentrant=False)
    return list(_opaque(autograd.builtins.tuple(arrays), function))


def _on_tuple(given: Any, function: Callable[[Sequence[Array]], Sequence[Array]]) -> Any:
    return autograd.builtins.tuple(function(list(given)))


# Autograd's own `checkpoint` builds the backward pass at once, and so keeps everything.
_opaque = autograd.extend.primitive(_on_tuple)
autograd.extend.defvjp(
    _opaque,
    lambda _, given, function: lambda g: autograd.make_vjp(_on_tuple)(given, function)[0](g),
)


_REFUSAL = (
    "This takes its gradient by the adjoint method, from shots or by a formula, which give no "
    "second derivative. Take differences of the gradient, or in a QNode on few wires use "
    'diff_method="backprop", or with shots max_diff=2.'
)


def _refuse(*_: Any) -> NoReturn:
    raise qml.exceptions.DeviceError(_REFUSAL)


@cache
def _zero_function(torch: Any) -> Any:
    """0, with a gradient of 0 that refuses to be differentiated."""

    class Gradient(torch.autograd.Function):
        @staticmethod
        def forward(_: Any, param: Any) -> Any:
            return torch.zeros_like(param)

        backward = staticmethod(_refuse)

    class Zero(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *params: Any) -> Any:
            context.save_for_backward(*params)
            return params[0].real.new_zeros(())

        @staticmethod
        def backward(context: Any, _: Any) -> Any:
            return tuple(map(Gradient.apply, context.saved_tensors))

    return Zero


def refuse_second_derivative(traced: Sequence[Array]) -> None:
    """If one is visibly being taken."""
    if any(map(is_traced_twice, traced)):
        _refuse()


def first_order_guard(traced: Sequence[Array]) -> Array | None:
    """Refuses a second derivative. One that may not show in advance gets a zero to add.

    That is so under torch, and under JAX if jit or a loop traces the function first.
    """
    refuse_second_derivative(traced)
    xp = namespace(*traced)
    if xp.__name__ == "jax.numpy":
        return with_rule([xp.zeros_like(_real_total(traced))], traced, _zero_once)[0]
    return _zero_function(xp).apply(*traced) if xp.__name__ == "torch" else None


def _zero_once(zeros: Arrays, inputs: Arrays, changes: Arrays) -> tuple[Arrays, Arrays]:
    """The `Rule` of a zero whose slope is zero, and refuses to be differentiated."""
    (zero,) = with_rule(zeros, inputs, _refuse)
    return [zero], [zero * _real_total(changes)]


def _real_total(arrays: Arrays) -> Array:
    return sum(array.real.sum() for array in arrays)


Differentiated: TypeAlias = Callable[[list[Any], list[int]], tuple[float, Mapping[int, np.ndarray]]]
"""From NumPy arrays and the places of some, a value and each G with d value = Re Σ G ∘ d array."""


def with_own_gradient(function: Differentiated, arrays: Sequence[Array]) -> Array:
    """The value of a NumPy function, carrying its own first derivatives in any framework."""
    values = [None if is_traced(array) else concrete(array) for array in arrays]
    groups = defaultdict(list)
    for place, array in enumerate(arrays):
        if is_traced(array):
            groups[tuple(array.shape)].append(place)
    if not groups:
        return np.float64(function(values, [])[0])
    places = [place for group in groups.values() for place in group]
    xp = namespace(*arrays)
    stacks = as_complex(*(stack_many([arrays[k] for k in group]) for group in groups.values()))
    guard, fixed = first_order_guard(stacks), list(map(constant, stacks))
    precision = np.complex64 if is_single(stacks[0]) else np.complex128

    def run(*known: Any) -> list[np.ndarray]:
        given = dict(
            zip(places, (array for stack in known for array in np.asarray(stack)), strict=True)
        )
        value, found = function([given.get(k, array) for k, array in enumerate(values)], places)
        parts = [value, *([found[k] for k in group] for group in groups.values())]
        return [np.array(part, dtype=precision) for part in parts]

    if all(concrete(stack) is not None for stack in fixed):
        value, *gradients = (like(part, stacks[0]) for part in run(*map(concrete, fixed)))
    elif xp.__name__ == "jax.numpy":
        shapes = [xp.zeros((), precision), *fixed]
        value, *gradients = sys.modules["jax"].pure_callback(
            run, shapes, *fixed, vmap_method="sequential"
        )
    else:
        raise ValueError("torch.func hides the values that this needs. Use torch.autograd.")
    change = sum(xp.sum(g * (s - f)) for g, s, f in zip(gradients, stacks, fixed, strict=True))
    return xp.real(value + change) + (0 if guard is None else guard)
