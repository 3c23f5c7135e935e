"""Other libraries' objects, whose tags say what their numbers mean. None is imported unless met."""

import importlib
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.representations import choi_of_superoperator
from pl_uhlmann.readers.classes import is_named, library_of
from pl_uhlmann.readers.mps import is_mps, site_dimensions

_QISKIT_ARRAYS = ("Statevector", "DensityMatrix", "Operator")


def is_foreign_channel(value: Any) -> bool:
    if library_of(value) == "qiskit":
        return is_named(value, "QuantumChannel", "BaseQuantumError")
    if library_of(value) == "cirq":
        return is_named(value, "Gate") and not sys.modules["cirq"].has_unitary(value)
    if library_of(value) == "braket":
        return is_named(value, "Noise")
    if library_of(value) == "dynamiqs":
        is_superoperator = getattr(value, "vectorized", False) and value.shape[-1] > 1
        return is_superoperator or is_named(value, "MEPropagatorResult")
    return bool(getattr(value, "issuper", False))


def is_foreign_circuit(value: Any) -> bool:
    """Whether it is gates on qubits of its own, which `circuits.foreign` turns into PennyLane's."""
    if library_of(value) == "qiskit":
        return is_named(value, "QuantumCircuit", "Instruction", "Clifford")
    return library_of(value) == "cirq" and is_named(value, "AbstractCircuit", "Moment", "Operation")


def foreign_array(name: str, value: Any) -> Any:
    """A ket or a matrix, with its first subsystem the most significant."""
    library, kind = library_of(value), type(value).__name__
    if is_foreign_channel(value):
        raise ValueError(
            f"{name} is a channel ({library}'s {kind}), and must be a state or a matrix here. Give "
            "a channel whole, to pu.Channel or to a protocol."
        )
    if library == "qiskit":
        if not is_named(value, *_QISKIT_ARRAYS):
            raise ValueError(
                f"{name} is a Qiskit {kind}. Pass a Statevector, DensityMatrix or Operator."
            )
        # Qiskit's qubit 0 is the least significant, and our first wire the most.
        return _reversed_qargs(value)
    if library == "cirq":
        return _cirq_array(name, value)
    if library == "braket":
        if not is_named(value, "Gate"):
            raise ValueError(
                f"{name} is a Braket {kind}. Pass a gate, a noise, or its .to_unitary()."
            )
        return value.to_matrix()
    if library == "dynamiqs":
        if is_named(value, "SEPropagatorResult"):
            return value.final_propagator.to_jax()
        if not is_named(value, "QArray"):
            raise ValueError(
                f"{name} is a dynamiqs {kind}. Pass an array, such as its .final_state."
            )
        if getattr(value, "vectorized", False):
            raise ValueError(f"{name} is a vectorised dynamiqs array. Unvectorise it first.")
        return (value.dag() if value.isbra() else value).to_jax()
    if not is_named(value, "Qobj"):
        raise ValueError(f"{name} is a QuTiP {kind}. Pass a Qobj, such as its value at one time.")
    value = value.dag() if value.isbra or value.isoperbra else value
    if value.isoperket:
        value = importlib.import_module("qutip").vector_to_operator(value)
    return value.full()


def _cirq_array(name: str, value: Any) -> np.ndarray:
    """Cirq orders qubits as we do."""
    if is_named(value, "Gate"):
        return sys.modules["cirq"].unitary(value)
    if not is_named(value, "QuantumState"):
        raise ValueError(
            f"{name} is a Cirq {type(value).__name__}. Pass a gate, a channel, "
            "a QuantumState, or arrays such as circuit.unitary() and result.final_density_matrix."
        )
    ket = value.state_vector()
    return value.density_matrix() if ket is None else ket[:, None]


def _reversed_qargs(value: Any) -> np.ndarray:
    """Qiskit's own `reverse_qargs` fails on an operator that is not square."""
    if not is_named(value, "Operator"):
        return value.reverse_qargs().data
    return _reversed_subsystems(value.data, value.output_dims(), value.input_dims())


def _reversed_subsystems(matrix: np.ndarray, *registers: tuple[int, ...]) -> np.ndarray:
    """The matrix with each register, rows' first, turned from Qiskit's order into ours."""
    ends = np.cumsum(list(map(len, registers)))
    order = [
        end - 1 - k for end, dims in zip(ends, registers, strict=True) for k in range(len(dims))
    ]
    tensor = matrix.reshape([size for dims in registers for size in dims[::-1]])
    return tensor.transpose(order).reshape(matrix.shape)


def is_foreign_ket(value: Any) -> bool:
    return is_mps(value) or (library_of(value) == "qiskit" and is_named(value, "Statevector"))


def subsystems(value: Any) -> tuple[int, ...] | None:
    """The dimensions of a tagged state's subsystems, in our order."""
    if library_of(value) == "qiskit" and is_named(value, "Statevector", "DensityMatrix"):
        return tuple(value.dims())
    if library_of(value) == "qutip" and getattr(value, "type", None) in ("ket", "bra", "oper"):
        return tuple(value.dims[value.isbra])
    if library_of(value) == "dynamiqs" and is_named(value, "QArray") and not value.vectorized:
        return tuple(value.dims)
    if library_of(value) == "cirq" and is_named(value, "QuantumState"):
        return tuple(value.qid_shape)
    if is_mps(value):
        return site_dimensions(value)
    return None


def qiskit_choi(channel: Any) -> Any:
    whole = channel.to_quantumchannel() if is_named(channel, "BaseQuantumError") else channel
    return importlib.import_module("qiskit.quantum_info").Choi(whole)


def foreign_choi(channel: Any) -> tuple[Array, int]:
    """Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|) from any representation, and the dimension of the input."""
    library = library_of(channel)
    if library == "qiskit":
        choi = qiskit_choi(channel)
        inputs, outputs = choi.input_dims(), choi.output_dims()
        return _reversed_subsystems(choi.data, *(inputs, outputs) * 2), math.prod(inputs)
    if library in ("cirq", "braket"):
        kraus = (
            channel.to_matrix() if library == "braket" else sys.modules["cirq"].kraus(channel, None)
        )
        if kraus is None:
            raise ValueError(f"Cirq has no Kraus matrices for {channel}. Give its symbols values.")
        vectors = np.array([matrix.T.ravel() for matrix in kraus])
        return vectors.T @ vectors.conj(), kraus[0].shape[1]
    if library == "dynamiqs":
        matrix = getattr(channel, "final_propagator", channel).to_jax()
        if matrix.ndim != 2:
            raise ValueError(
                f"A channel from dynamiqs has shape {matrix.shape}, and must be one propagator. "
                "Take the result's .final_propagator, and one entry of any batch."
            )
    elif getattr(channel, "superrep", None) == "pauli":
        raise ValueError("QuTiP cannot undo to_superpauli. Pass the Qobj that was given to it.")
    elif is_named(channel, "Qobj"):
        matrix = importlib.import_module("qutip").to_super(channel).full()
    else:
        raise ValueError("A channel from QuTiP must be a Qobj, such as its value at one time.")
    return choi_of_superoperator("channel", matrix, "columns")


def order_matters(value: Any) -> bool:
    """Whether one of Qiskit's objects has other numbers in our order than in its own."""
    if is_foreign_circuit(value):
        return value.num_qubits > 1
    if is_foreign_channel(value):
        return not np.allclose(qiskit_choi(value).data, foreign_choi(value)[0], rtol=0, atol=1e-9)
    if is_named(value, "StabilizerState"):
        return value.num_qubits > 1
    known = is_named(value, *_QISKIT_ARRAYS)
    return known and not np.allclose(value.data, _reversed_qargs(value), rtol=0, atol=1e-9)


def cirq_qubits(circuit: Any) -> list[Any]:
    """In Cirq's own order."""
    return sorted(circuit.all_qubits() if hasattr(circuit, "all_qubits") else circuit.qubits)


def numbered_qubits(qubits: Sequence[Any]) -> bool:
    return all(is_named(qubit, "LineQubit") for qubit in qubits)
