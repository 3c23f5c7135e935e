"""The one rule for noise at 0 or 1: the value at the point, and the derivative from inside.

At such an *edge* a state gains rank. A fidelity then depends on the square root of the new weight,
which autodiff does not see, since it holds the rank fixed. Just inside, the fidelity is smooth.
Where the true slope is infinite, the one from inside is large and has the right sign.

Under jit an edge shows only at run time, so there all the derivatives are those from inside.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pennylane as qml

from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.routine import Tree, children, split_params, with_params
from pl_uhlmann.linalg.arrays import (
    Array,
    as_real,
    concrete,
    constant,
    either,
    epsilon,
    is_single,
    is_traced,
    namespace,
)
from pl_uhlmann.linalg.tangents import if_differentiated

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
    edges, lifted = {}, list(numbers)
    for k in filter(lambda k: is_traced(numbers[k]), strengths):
        (strength,) = as_real(numbers[k])
        single = is_single(strength) and not keeps_weights
        hidden = 0.0 if keeps_weights else _HIDDEN[single]
        distance = _distance(strength)
        if (known := concrete(distance <= hidden)) is not None and not known.any():
            continue
        if single and known is not None and np.any(known * concrete(distance)):
            _warn_of_precision()
        edges[k] = distance <= hidden
        lifted[k] = if_differentiated(
            partial(_lifted, hidden, _STEP[single]), lambda x: x, strength
        )
    if not edges:
        return function(numbers)
    inside = function(lifted)
    if any(concrete(edge) is None for edge in edges.values()):
        # Only the run shows whether there is an edge. Without one, nothing more is simulated.
        somewhere = sum(edge.sum() for edge in edges.values()) > 0
        fixed, fixed_inside = list(map(constant, numbers)), _map(constant, inside)
        point = either(~somewhere, lambda: fixed_inside, lambda: function(fixed))
        return _map(_with_change, point, inside)

    def held(given: Sequence[Array]) -> list[Array]:
        return [_held(number, edges[k]) if k in edges else number for k, number in enumerate(given)]

    value = _map(_with_change, function(held(numbers)), inside)
    if not any(map(is_traced, others := held(lifted))):
        return value
    # The other numbers get their derivatives at the point. Mixed second ones come from inside.
    return _map(lambda own, twice: _with_change(own, -twice), value, function(others))


def _distance(strength: Array) -> Array:
    fixed = constant(strength)
    return namespace(fixed).minimum(abs(fixed), abs(1 - fixed))


def _lifted(hidden: float, step: float, strength: Array) -> Array:
    xp, low = namespace(constant(strength)), constant(strength) < 0.5
    inwards = xp.where(low, step, -max(step, epsilon(strength)))
    return strength + inwards * (_distance(strength) <= hidden)


def _held(strength: Array, edge: Array) -> Array:
    """With no derivative in the entries that are on an edge."""
    fixed = constant(strength)
    return fixed if edge.all() else namespace(strength).where(edge, fixed, strength)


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
    warn(
        f"A strength of noise lies within {_HIDDEN[True]:g} of 0 or 1, which a density matrix in "
        f"single precision does not resolve. Its derivative is taken {_STEP[True]:g} further "
        "inside. Turn on jax_enable_x64."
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
