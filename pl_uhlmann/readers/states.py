"""The one reader through which every state and matrix enters the library."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from autograd.builtins import SequenceBox
from autograd.numpy.numpy_boxes import ArrayBox
from pennylane import math as qmath

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    concrete,
    dagger,
    epsilon,
    is_single,
    like,
    namespace,
    squared_modulus,
    trace,
)
from pl_uhlmann.linalg.factors import significant_spectrum
from pl_uhlmann.linalg.mps import MPS, dense
from pl_uhlmann.linalg.remembered import remembered
from pl_uhlmann.readers.classes import library_of
from pl_uhlmann.readers.foreign import foreign_array, is_foreign_ket
from pl_uhlmann.readers.mps import is_mps, is_quimb_bra, refuse_other_networks, site_tensors

NEAREST = (
    "For measured or rounded data, take pu.math.nearest_state(matrix). Against a pure state, "
    "pu.math.fidelity takes a Hermitian matrix as it is, which avoids that projection's bias. "
    "From Pauli counts, pu.fidelity_from_counts avoids it for any state."
)
TYPED_DIGITS = 1e-3
"""Errors up to this size are taken for digits lost in typing, and mended with a warning."""


class State(NamedTuple):
    """Complex kets along the last axis, or density matrices along the last two."""

    array: Array
    is_ket: bool
    rounding: float
    """The precision that it was given in."""

    @property
    def dimension(self) -> int:
        return self.array.shape[-1]


def read_array(name: str, value: Any) -> Array:
    """Finite numbers from lists, arrays, tensors, sparse matrices, QuTiP or Qiskit objects."""
    array = _unwrap(name, value)
    values = concrete(array)
    if values is not None and np.count_nonzero(np.isfinite(values)) < values.size:
        raise ValueError(f"{name} contains NaN or infinity. Check how it was computed.")
    return array


def _unwrap(name: str, value: Any) -> Array:
    # Every angle of a circuit comes this way, so the commonest kinds skip the questions below.
    if isinstance(value, float):
        return np.asarray(value)
    if isinstance(value, ArrayBox) or namespace(value).__name__ == "torch":
        return value
    if library_of(value):
        return foreign_array(name, value)
    if is_quimb_bra(value):
        return np.asarray(value).conj().T
    if is_mps(value):
        tensors = site_tensors(name, value)
        return dense(name, tensors).astype(np.result_type(np.complex64, *tensors))
    if type(value) is not np.ndarray:
        refuse_other_networks(name, value)
    if scipy.sparse.issparse(value):
        size = COMPLEX_BYTES * int(np.prod(value.shape, dtype=object))
        require_memory(size, f"{name} as a dense array", "Give it as a circuit.")
        return value.toarray()
    items = None
    if isinstance(value, (list, tuple, SequenceBox)) and _holds_objects(value):
        # A ket becomes a column, or a square stack of them would pass for a density matrix.
        items = [
            _unwrap(name, v)[:, None] if is_foreign_ket(v) else _unwrap(name, v) for v in value
        ]
    try:
        if items is not None:
            stacked = namespace(*items).stack(list(as_complex(*items)))
            # Single precision must stay known as such, or its rounding would count as rank.
            return qmath.cast(stacked, "complex64") if all(map(is_single, items)) else stacked
        package = str(type(value).__module__).partition(".")[0]
        if package in ("autograd", "jax", "jaxlib") or hasattr(value, "requires_grad"):
            return value
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Make them equal.") from None
    if array.dtype.kind not in "biufc":
        remedy = "Pass a state vector or a matrix."
        if callable(value):
            remedy += " To compare circuits, use pu.fidelity_matrix."
        elif value is None:
            remedy += " For a circuit, pass the function uncalled, as lambda: ansatz(x)."
        raise ValueError(
            f"{name} must be an array of numbers, got {type(value).__name__}. {remedy}"
        )
    return array


def _holds_objects(items: Any) -> bool:
    """Whether a nested list holds anything that `np.asarray` would misread or cut off."""
    return any(
        _holds_objects(item)
        if isinstance(item, (list, tuple))
        else type(item) is not np.ndarray and not np.isscalar(item)
        for item in items
    )


def read_state(name: str, value: Any, *, kets: bool = False, remedy: str = NEAREST) -> State:
    """A checked and normalised state, with any leading axes as a batch.

    Square last axes are a density matrix, unless `kets` says that only kets are expected.
    """
    array = read_array(name, value)
    if is_mps(value) and abs(np.linalg.norm(array) - 1) > TYPED_DIGITS:
        read_mps(name, site_tensors(name, value))  # whose refusal has the remedy
    shape = tuple(array.shape)
    if not shape or 0 in shape:
        raise ValueError(f"{name} must be a state vector or a density matrix, got shape {shape}.")
    if len(shape) > 1 and shape[-1] == 1:
        return State(_read_kets(name, array[..., 0]), True, epsilon(array))
    if len(shape) > 1 and shape[-1] == shape[-2] and not kets:
        return State(_read_density(name, array, remedy), False, epsilon(array))
    return State(_read_kets(name, array), True, epsilon(array))


def read_density(name: str, value: Any, remedy: str = NEAREST) -> Array:
    """Like `read_state`, with a ket turned into its projector."""
    array, is_ket, _ = read_state(name, value, remedy=remedy)
    if is_ket:
        size = COMPLEX_BYTES * math.prod(array.shape) * array.shape[-1]
        require_memory(3 * size, f"{name} as a density matrix", "Use fewer qubits.")
    return array[..., :, None] * dagger(array[..., :, None]) if is_ket else array


def read_mps(name: str, tensors: Sequence[np.ndarray]) -> MPS:
    """A checked and normalised matrix product state."""
    mps, rounding = MPS(tensors), max(map(rounding_error, tensors))
    remedy = "Compression leaves an MPS so. Pass mps / mps.norm() from quimb, or its like."
    check_small(name, abs(mps.norm - 1), rounding, "does not have norm 1", remedy)
    return mps


def check_small(name: str, error: float, rounding: float, fault: str, remedy: str) -> None:
    """Pass rounding errors, warn of typing errors, and refuse anything larger."""
    if error > max(TYPED_DIGITS, rounding):
        raise ValueError(f"{name} {fault} (off by {error:.3g}). {remedy}")
    if error > rounding:
        warn(f"{name} {fault} (off by {error:.1e}); it was renormalised.")


def rounding_error(array: Array) -> float:
    """How far a computed array may stray from an identity that it should meet.

    An array of doubles whose numbers are all singles was computed in single precision, and widened.
    """
    rounding = epsilon(array)
    if (values := concrete(array)) is not None and _is_widened(values):
        rounding = max(rounding, epsilon(np.float32(0)))
    return max(1e-9, 50 * rounding)


def _is_widened(values: np.ndarray) -> bool:
    first = values.ravel()[:64]  # which settles it for nearly every array
    with np.errstate(over="ignore"):
        return all(np.array_equal(own.astype(np.complex64), own) for own in (first, values))


def _read_kets(name: str, given: Array) -> Array:
    (kets,) = as_complex(given)
    xp = namespace(kets)
    norms = xp.sqrt(xp.sum(squared_modulus(kets), axis=-1))
    if (values := concrete(norms)) is not None:
        error, rounding = np.abs(values - 1).max(), rounding_error(given)
        remedy = "Divide it by its norm."
        if kets.ndim > 1 and kets.shape[-1] == kets.shape[-2]:
            remedy = (
                "With system_dim, each row is read as a ket. Leave it out for density matrices."
            )
        elif kets.ndim > 1:
            remedy += f" Shape {tuple(kets.shape)} is not square, so each row is read as a ket."
        elif error > rounding and np.isclose(np.asarray(concrete(kets)).sum(), 1):
            remedy += " If it holds probabilities, give np.diag of it."
        check_small(name, error, rounding, "does not have norm 1", remedy)
    return kets / norms[..., None]


def _read_density(name: str, given: Array, remedy: str) -> Array:
    (raw,) = as_complex(given)
    matrix = (raw + dagger(raw)) / 2
    if (values := concrete(raw)) is not None:
        rounding = rounding_error(given)
        hint = "For a square batch of kets, add a last axis of length 1."
        skew = np.abs(values - dagger(values)).max()
        check_small(name, skew, rounding, "is not Hermitian", f"{remedy} {hint}")
        error = np.abs(np.trace(values, axis1=-2, axis2=-1) - 1).max()
        check_small(
            name, error, rounding, "does not have trace 1", f"Divide by it. {remedy} {hint}"
        )
        values = (values + dagger(values)).astype(complex) / 2
        # Later steps go by the precision of the result, so a coarser one is dealt with here.
        if epsilon(given) > epsilon(matrix) or not is_positive(values, 10 * epsilon(matrix)):
            matrix = matrix - like(_noise_in(name, values, given, remedy), matrix)
    return matrix / trace(matrix)[..., None, None]


@remembered
def is_positive(matrix: np.ndarray, tolerance: float) -> bool:
    size = matrix.shape[-1]
    try:
        np.linalg.cholesky(matrix + tolerance * np.eye(size))
    except np.linalg.LinAlgError:
        return False
    return True


def _noise_in(name: str, matrix: np.ndarray, given: Array, remedy: str) -> np.ndarray:
    """The part of the matrix that is negative, or only the rounding of its entries."""
    values, vectors, kept = significant_spectrum(matrix, epsilon(given))
    remedy = f"That is its most negative eigenvalue. {remedy}"
    check_small(name, -values.min(), rounding_error(given), "is not positive semidefinite", remedy)
    return (vectors * np.where(kept, 0, values)[..., None, :]) @ dagger(vectors)
