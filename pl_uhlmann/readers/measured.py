"""The fidelity of a measured matrix with a pure state, which is linear in that matrix."""

from typing import Any

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    concrete,
    constant,
    dagger,
    either,
    is_traced,
    namespace,
    trace,
)
from pl_uhlmann.linalg.factors import eigvalsh
from pl_uhlmann.readers.mps import is_mps
from pl_uhlmann.readers.states import (
    TYPED_DIGITS,
    is_positive,
    read_array,
    read_state,
    rounding_error,
)

_TRACE_SLACK = 0.05  # of a published matrix, whose entries are rounded one by one


def linear_fidelity(states: dict[str, Any]) -> Array | None:
    """⟨ψ|M|ψ⟩, if one of two states is a pure ψ and the other a Hermitian M that is not positive.

    Projecting M onto the states would bias that number. Under jit M is not known, and is taken so
    beside any ket or constant projector.
    """
    if all(map(is_mps, states.values())):
        return None
    arrays = {name: read_array(name, value) for name, value in states.items()}
    for name, other in (list(arrays), list(arrays)[::-1]):
        if not (
            _is_square(arrays[name]) and _may_be_pure(arrays[other], concrete(arrays[name]) is None)
        ):
            continue
        if (least := _negativity(arrays[name])) == 0:
            continue
        pure, is_ket, _ = read_state(other, states[other])
        if (size := pure.shape[-1]) != arrays[name].shape[-1]:
            raise ValueError(
                f"{name} has dimension {arrays[name].shape[-1]} and {other} {size}. They must be "
                "states of one system."
            )
        matrix, pure = as_complex(arrays[name], pure)
        image = (matrix @ pure[..., None])[..., 0] if is_ket else matrix
        value = (
            namespace(image)
            .real(namespace(pure).conj(pure) * image)
            .sum(-1 if is_ket else (-2, -1))
        )
        if least is None:
            return _as_if_known(value, matrix)
        warn(
            f"{name} has an eigenvalue of {least:.2g}, and so is no state. Its fidelity with the "
            f"pure state {other} is linear, and was taken of the matrix as it is. That has no "
            "bias, but can lie outside [0, 1]."
        )
        return value
    return None


def _is_square(array: Array) -> bool:
    return array.ndim > 1 and array.shape[-1] == array.shape[-2] > 1


def _may_be_pure(array: Array, constant_only: bool) -> bool:
    """A ket, or a positive matrix of purity 1."""
    if not _is_square(array):
        return array.ndim > 0
    if (values := concrete(array)) is None or (constant_only and is_traced(array)):
        return False
    purity = np.sum(abs(values) ** 2, axis=(-2, -1))
    slack = rounding_error(array)
    return bool(abs(purity - 1).max() < slack) and is_positive(values, slack)


def _negativity(array: Array) -> float | None:
    """The least eigenvalue of a matrix that is a state but for that, None under jit, and else 0."""
    if (values := concrete(array)) is None:
        return None
    skew, traces = abs(values - dagger(values)).max(), np.trace(values, axis1=-2, axis2=-1)
    if skew > TYPED_DIGITS or abs(traces - 1).max() > _TRACE_SLACK:
        return 0
    hermitian = (values + dagger(values)) / 2
    typed = abs(traces - 1).max() <= TYPED_DIGITS  # then the reader mends what digits can explain
    if is_positive(hermitian, TYPED_DIGITS if typed else rounding_error(array)):
        return 0
    return float(np.linalg.eigvalsh(hermitian).min())


def _as_if_known(value: Array, matrix: Array) -> Array:
    """Under jit, what the matrix would give if its values were known.

    A state is divided by its trace, and a measured matrix is not. That takes an eigenproblem to
    tell, but only where the trace is not 1. Rounding does not take the result outside [0, 1].
    """
    xp, slack = namespace(value), rounding_error(value)
    weight = xp.real(trace(matrix))
    off = abs(constant(weight) - 1)

    def is_measured() -> Array:
        least = eigvalsh(constant(matrix))[..., 0]
        return (off <= _TRACE_SLACK) & (least < -xp.where(off > TYPED_DIGITS, slack, TYPED_DIGITS))

    measured = either((off <= slack).all(), lambda: off < 0, is_measured)
    value = value / xp.where(measured, 1, weight)
    excess = constant(value) - xp.clip(constant(value), 0, 1)
    return value - excess * (abs(excess) < slack)
