"""Turning a measured matrix into a state, or into a channel's Choi state."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from pl_uhlmann._checks import whole_number
from pl_uhlmann._threads import one_thread
from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    concrete,
    constant,
    dagger,
    identity,
    inverse_or_zero,
    is_traced,
    namespace,
    trace,
)
from pl_uhlmann.linalg.factors import eigh, lowered, matrix_root
from pl_uhlmann.linalg.representations import input_marginal, readings_hint
from pl_uhlmann.linalg.tangents import first_order_guard
from pl_uhlmann.readers.foreign import foreign_choi, is_foreign_channel
from pl_uhlmann.readers.order import origin_of, with_origin
from pl_uhlmann.readers.states import read_array
from pl_uhlmann.typing import ArrayState

_FAR = 0.2  # of a matrix's Frobenius norm


def nearest_state(matrix: ArrayState, *, input_dim: int | None = None) -> Array:
    """The density matrix that is nearest to `matrix`, in the sum of squared entries.

    Tomography, mitigated counts and classical shadows give matrices with negative eigenvalues. This
    lowers all eigenvalues by one amount and cuts them off at 0, so that they sum to 1. It has first
    derivatives. It warns if the matrix has to move far, since that is then likely no such thing.

    The result's fidelity with a state near it is too low: by 0.08 for a thermal state of five
    qubits, at 1,000 shots a basis. `pu.fidelity_from_counts` has no such bias.

    Args:
        matrix: A square matrix whose trace is about 1. Leading axes are a batch.
        input_dim: If given, `matrix` is one measured Choi matrix of a channel on this dimension,
            with trace about 1 or `input_dim`. The result, of trace 1, is then the nearest that
            `Channel.from_choi` takes. It has no derivative. A channel of Qiskit or QuTiP is read as
            such a matrix.

    Returns:
        A density matrix of the same shape.

    >>> pu.math.nearest_state(np.diag([0.63, 0.4, -0.03])).real.diagonal().round(3)
    array([0.615, 0.385, 0.   ])
    """
    origin = origin_of(matrix)
    if is_foreign_channel(matrix):
        matrix, input_dim = foreign_choi(matrix)
    (given,) = as_complex(read_array("matrix", matrix))
    if given.ndim < 2 or given.shape[-1] != given.shape[-2] or not given.shape[-1]:
        raise ValueError(
            f"matrix must be square, got shape {tuple(given.shape)}. Divide a ket by its norm."
        )
    hermitian = (given + dagger(given)) / 2
    if input_dim is not None:
        return with_origin(_nearest_choi(hermitian, whole_number("input_dim", input_dim)), origin)
    xp, fixed = namespace(hermitian), constant(hermitian)
    values, vectors = eigh(-fixed)
    weights = lowered(-values, 1)
    kept = weights > 0
    state = (vectors * (weights * kept)[..., None, :]) @ dagger(vectors)
    _warn_if_far(given, state)
    if not is_traced(hermitian):
        return with_origin(state, origin)
    # The divided differences of max(λ − shift, 0), less what the shift takes to keep the trace.
    change, one = dagger(vectors) @ (hermitian - fixed) @ vectors, identity(fixed) * kept[..., None]
    row, column = weights[..., None, :], weights[..., :, None]
    across = column * inverse_or_zero((column - row) * ((column > 0) & (row <= 0)))
    change = change * (((column > 0) & (row > 0)) + across + xp.swapaxes(across, -1, -2))
    change = change - one * (trace(change) / trace(one))[..., None, None]
    guard = first_order_guard([hermitian])
    return state + vectors @ change @ dagger(vectors) + (0 if guard is None else guard)


def _warn_if_far(matrix: Array, state: Array, hint: str = "") -> None:
    if (given := concrete(matrix)) is None:
        return
    off = np.abs(np.trace(given, axis1=-2, axis2=-1) - 1).max()
    moved, size = (np.linalg.norm(m, axis=(-2, -1)) for m in (given - concrete(state), given))
    if off > 0.25:
        warn(
            f"The trace of matrix is off by {off:.3g}, and the nearest state is no multiple of it. "
            f"If it is not normalised, divide by the trace first.{hint}"
        )
    elif (share := np.max(moved / size)) > _FAR:
        warn(
            f"matrix had to move by {share:.0%} of its size, so the result says little about it. "
            f"Check that it is the kind of matrix asked for, and has enough shots behind it.{hint}"
        )


@one_thread()
def _nearest_choi(hermitian: Array, inputs: int) -> np.ndarray:
    """The positive part of J − Λ ⊗ 1, for the multiplier Λ that makes its marginal even."""
    matrix = None if is_traced(hermitian) else concrete(hermitian)
    if matrix is None or matrix.ndim != 2 or len(matrix) % inputs:
        raise ValueError(
            f"With input_dim={inputs}, matrix must be one constant matrix, whose side input_dim "
            "divides."
        )
    weight, output = np.trace(matrix).real, np.eye(len(matrix) // inputs)
    choi = matrix.astype(complex) / (inputs if abs(weight - inputs) < abs(weight - 1) else 1)

    def positive(x: Any) -> np.ndarray:
        values, vectors = np.linalg.eigh(choi - np.kron(multiplier(x), output))
        return vectors * np.maximum(values, 0) @ dagger(vectors)

    def multiplier(x: Any) -> np.ndarray:
        square = x.reshape(inputs, inputs)
        return (square + square.T) / 2 + 1j * (square - square.T) / 2

    def dual(x: Any) -> tuple[float, np.ndarray]:
        part = positive(x)
        miss = np.eye(inputs) / inputs - input_marginal(part, inputs)
        value = np.vdot(part, part).real / 2 + np.trace(multiplier(x)).real / inputs
        return value, (miss.real + miss.imag).ravel()

    options = {"ftol": 1e-16, "gtol": 1e-12}
    state = positive(
        minimize(dual, np.zeros(inputs**2), jac=True, method="L-BFGS-B", options=options).x
    )
    even = np.kron(np.linalg.inv(matrix_root(inputs * input_marginal(state, inputs))), output)
    _warn_if_far(choi, state := even @ state @ even, readings_hint(matrix))
    return state
