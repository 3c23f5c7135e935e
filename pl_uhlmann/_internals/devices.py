"""What we need of PennyLane's devices beyond their public interface."""

import copy
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse


def with_generator(device: Any, rng: np.random.Generator) -> Any:
    """A copy of a simulator that draws its shots from `rng`, or None if it has no generator.

    The copy shares the tracker, and leaves the original's own generator where it was.
    """
    if not isinstance(vars(device).get("_rng"), np.random.Generator):
        return None
    device = copy.copy(device)
    device._rng = rng
    if hasattr(device, "_statevector"):
        device._statevector = None
    return device


def sampling_options(device: Any) -> dict[str, Any]:
    """What a subclass of `default.mixed` must hand to its measuring functions."""
    return {"rng": device._rng, "prng_key": device._prng_key, "readout_errors": device.readout_err}


def active_debugger(device: Any) -> Any:
    """What collects snapshots from the device, if they are being collected."""
    debugger = device._debugger
    return debugger if debugger is not None and debugger.active else None


def one_column_observable(vector: np.ndarray, index: int, idle: int) -> qml.SparseHamiltonian:
    """|vector⟩⟨index|, with `idle` further wires in |0⟩.

    The adjoint method starts from O|state⟩ and never checks that O is Hermitian.
    """
    size = len(vector) << idle
    starts = (np.arange(size + 1, dtype=np.int64) + (1 << idle) - 1) >> idle
    columns = np.full(len(vector), index << idle, dtype=np.int64)
    matrix = scipy.sparse.csr_matrix((vector, columns, starts), shape=(size, size))
    return qml.SparseHamiltonian(matrix, range(size.bit_length() - 1))
