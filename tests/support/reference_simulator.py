"""A plain NumPy density-matrix simulator, which shares nothing with the library."""

import numpy as np
import pennylane as qml
from scipy.linalg import svdvals


def simulate(ops, wires):
    """The density matrix of the operations, as a tensor with a row and a column axis a wire."""
    count = len(wires)
    state = np.diag(np.eye(1, 2**count)[0] + 0j).reshape((2,) * 2 * count)
    for op in ops:
        rows = [wires.index(wire) for wire in op.wires]
        columns = [count + row for row in rows]
        state = sum(_acted(k.conj(), _acted(k, state, rows), columns) for k in _kraus(op))
    return state


def _kraus(op):
    if isinstance(op, qml.StatePrep):  # on wires that are still |0…0⟩
        ket = np.ravel(op.state_vector())
        return [np.outer(ket, np.eye(1, len(ket)))]
    matrices = op.kraus_matrices() if isinstance(op, qml.operation.Channel) else [qml.matrix(op)]
    return [np.asarray(matrix, dtype=complex) for matrix in matrices]


def _acted(matrix, state, axes):
    tensor = matrix.reshape((2,) * 2 * len(axes))
    product = np.tensordot(tensor, state, (range(len(axes), 2 * len(axes)), axes))
    return np.moveaxis(product, range(len(axes)), axes)


def partial_trace(state, wires, kept):
    order = [wires.index(wire) for wire in kept]
    order += [k for k in range(len(wires)) if k not in order]
    size = 2 ** len(kept), 2 ** (len(wires) - len(kept))
    blocks = state.transpose(order + [len(wires) + k for k in order]).reshape(size * 2)
    return np.einsum("ajbj->ab", blocks)


def singular_values(rho, sigma):
    """Those of √ρ √σ, whose sum is √F."""

    def factor(density):
        values, vectors = np.linalg.eigh(density)
        return vectors[:, values > 1e-14] * np.sqrt(values[values > 1e-14])

    return svdvals(factor(rho).conj().T @ factor(sigma))


def measure(state, wires, measurement):
    """One of PennyLane's measurements."""
    density = partial_trace(state, wires, measurement.wires)
    if isinstance(measurement, qml.measurements.ProbabilityMP):
        return np.diag(density).real
    if isinstance(measurement, qml.measurements.PurityMP):
        return np.trace(density @ density).real
    observable = qml.matrix(measurement.obs, measurement.wires)
    mean = np.trace(observable @ density).real
    if isinstance(measurement, qml.measurements.VarianceMP):
        return np.trace(observable @ observable @ density).real - mean**2
    return mean
