"""Operations whose matrix is sparse or is computed, in the form that our readers take."""

from functools import partial
from typing import Any

import pennylane as qml
import scipy.sparse

from pl_uhlmann._internals.operators import inside_wrappers
from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, dagger, epsilon, identity
from pl_uhlmann.linalg.factors import polar
from pl_uhlmann.readers.states import read_array

_MAY_BE_SPARSE = qml.BlockEncode, qml.QubitUnitary, qml.StatePrep
_INTEGRATED = 1e-4  # the most that the solver of a pulse is taken to stray from a unitary


def densified(name: str, op: Any) -> Any:
    """The operation with an array for each sparse matrix in it."""
    return inside_wrappers(partial(_with_array, name), op)


def _with_array(name: str, op: Any) -> Any:
    if type(op) not in _MAY_BE_SPARSE or not scipy.sparse.issparse(op.data[0]):
        return op
    array = read_array(f"{op.name} in {name}", op.data[0])
    return type(op)(array.ravel() if isinstance(op, qml.StatePrep) else array, op.wires)


def computed_matrix(op: Any) -> Array:
    """The matrix that PennyLane works out for a gate, less the error of working it out.

    It may come in double precision from single parameters, or from a solver of differential
    equations. Either error is rounding, and no fault in what the user gave.
    """
    matrix = qml.matrix(op)
    pulse = isinstance(op, qml.pulse.ParametrizedEvolution)
    allowed = _INTEGRATED if pulse else 500 * max(map(epsilon, op.data), default=0.0)
    if allowed <= 500 * epsilon(matrix) or (known := concrete(matrix)) is None:
        return matrix
    error = abs(dagger(known) @ known - identity(known)).max()
    return polar(as_complex(matrix)[0]) if error <= allowed else matrix
