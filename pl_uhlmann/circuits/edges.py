"""The one rule for noise at 0 or 1: the value at the point, and the derivative from inside.

At such an *edge* a state gains rank. A fidelity then depends on the square root of the new weight,
which autodiff does not see, since it holds the rank fixed. Just inside, the fidelity is smooth.
Where the true slope is infinite, the one from inside is large and has the right sign.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.routine import Tree, children, split_params, with_params
from pl_uhlmann.math.arrays import (
    Array,
    as_real,
    concrete,
    constant,
    epsilon,
    is_single,
    is_traced,
    namespace,
)

Result = TypeVar("Result")
"""An array, or a tuple of them."""

# For density matrices in double and in single precision: the weight that their rounding hides,
# and how far inside a derivative is then taken.
_HIDDEN, _STEP = {False: 1e-14, True: 1e-6}, {False: 1e-11, True: 1e-4}


def from_inside(
    function: Callable[[Sequence[Array]], Result],
    numbers: Sequence[Array],
    strengths: Collection[int],
    keeps_weights: bool = False,
) -> Result:
    """`function(numbers)`, under the rule. `strengths` are the places of the strengths of noise.

    A strength too near an edge for a density matrix to show counts as on it, unless the function
    `keeps_weights` of any size, by working on amplitudes in double precision.
    """
    edges, lifted = {}, list(map(constant, numbers)) if strengths else []
    for k in filter(lambda k: is_traced(numbers[k]), strengths):
        (strength,) = as_real(numbers[k])
        xp, single = namespace(strength), is_single(strength) and not keeps_weights
        low = constant(strength) < 0.5
        distance = abs(constant(strength) - 1.0 * ~low)
        edge = distance <= (0 if keeps_weights else _HIDDEN[single])
        if (known := concrete(edge)) is not None and not known.any():
            continue
        if single and known is not None and np.any(concrete(distance * edge)):
            _warn_of_precision()
        step = xp.where(low, _STEP[single], -max(_STEP[single], epsilon(strength)))
        edges[k], lifted[k] = edge, xp.where(edge, strength + step, lifted[k])
    if not edges:
        return function(numbers)
    held = list(numbers)
    for k, edge in edges.items():
        held[k] = namespace(held[k]).where(edge, constant(held[k]), held[k])
        if concrete(edge) is not None and edge.all():
            held[k] = constant(held[k])
    value = function(held)
    if all(concrete(edge) is not None for edge in edges.values()):
        return _map(_with_change, value, function(lifted))

    def at_an_edge() -> Result:
        # Under jit a strength that is held still counts as traced, so `value` may be just inside.
        point = function(list(map(constant, numbers)))
        return _map(
            lambda p, v, inside: _with_change(p - v, inside), point, fixed, function(lifted)
        )

    # Only the run shows whether there is an edge. Without one, nothing more is simulated or stored.
    jax, fixed = sys.modules["jax"], _map(constant, value)
    somewhere = sum(edge.sum() for edge in edges.values()) > 0
    nothing = _map(jax.numpy.zeros_like, fixed)
    return _map(
        jax.numpy.add, value, jax.lax.cond(somewhere, jax.checkpoint(at_an_edge), lambda: nothing)
    )


def _map(function: Callable[..., Array], *results: Any) -> Any:
    if isinstance(results[0], tuple):
        return tuple(_map(function, *parts) for parts in zip(*results, strict=True))
    return function(*results)


def _with_change(value: Array, inside: Array) -> Array:
    if not is_traced(inside):
        return value
    change = inside - constant(inside)
    return change + (value if is_traced(value) else qml.math.convert_like(value, change))


def _warn_of_precision() -> None:
    warnings.warn(
        f"A strength of noise lies within {_HIDDEN[True]:g} of 0 or 1, which a density matrix in "
        f"single precision does not resolve. Its derivative is taken {_STEP[True]:g} further "
        "inside. Turn on jax_enable_x64.",
        stacklevel=3,
    )


def routine_from_inside(
    function: Callable[[Tree], Result], node: Tree, keeps_weights: bool = False
) -> Result:
    """`from_inside`, for a function of a routine or of a tuple of them."""
    numbers, layout = split_params(node)
    if not any(map(is_traced, numbers)):
        return function(node)

    def of_numbers(given: Sequence[Array]) -> Result:
        return function(node if given is numbers else with_params(layout, given))

    return from_inside(of_numbers, numbers, noise_strengths(layout), keeps_weights)


def strengths_of_kind(kind: Any, count: int) -> Sequence[int]:
    """Which of the `count` numbers of one of PennyLane's channels have edges."""
    if kind is qml.ThermalRelaxationError:
        return 0, 3  # and not the times T1 and T2
    return () if kind is qml.QubitChannel else range(count)


def noise_strengths(node: Any) -> list[int]:
    """Which of its numbers, in the order of `split_params`, are strengths of noise."""

    def visit(item: Any) -> Iterator[Any]:
        if isinstance(item, Noise):
            yield from (item.params[k] for k in strengths_of_kind(item.kind, len(item.params)))
        for child in children(item):
            yield from visit(child)

    return list(visit(with_params(node, itertools.count())))
