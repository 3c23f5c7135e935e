"""Other libraries' objects, whose tags say what their numbers mean. None is imported unless met."""

import importlib
import itertools
import math
import operator
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from pennylane import math as qmath

from pl_uhlmann.math.readers.mps import is_mps, site_dimensions

_QISKIT_ARRAYS = ("Statevector", "DensityMatrix", "Operator")


def library_of(value: Any) -> str | None:
    return _library_of_class(value.__class__)


@cache
def _library_of_class(cls: Any) -> str | None:
    packages = {str(kind.__module__).partition(".")[0] for kind in cls.__mro__}
    if "qiskit_aer" in packages:
        return "qiskit"
    return next(
        (name for name in ("qutip", "qiskit", "dynamiqs", "cirq") if name in packages), None
    )


def _is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def is_foreign_channel(value: Any) -> bool:
    if library_of(value) == "qiskit":
        return _is_a(value, "QuantumChannel", "QuantumError")
    if library_of(value) == "cirq":
        return _is_a(value, "Gate") and not sys.modules["cirq"].has_unitary(value)
    return bool(getattr(value, "issuper", False))


def foreign_array(name: str, value: Any) -> Any:
    """A ket or a matrix, with its first subsystem the most significant."""
    library, kind = library_of(value), type(value).__name__
    if is_foreign_channel(value):
        raise ValueError(
            f"{name} is a channel ({library}'s {kind}), and must be a state or a matrix here. Give "
            "a channel whole, to pu.Channel or to a protocol."
        )
    if library == "qiskit":
        if not _is_a(value, *_QISKIT_ARRAYS):
            raise ValueError(
                f"{name} is a Qiskit {kind}. Pass a Statevector, DensityMatrix or Operator."
            )
        # Qiskit's qubit 0 is the least significant, and our first wire the most.
        return _reversed_qargs(value)
    if library == "cirq":
        return _cirq_array(name, value)
    if library == "dynamiqs":
        if getattr(value, "vectorized", False):
            raise ValueError(f"{name} is a vectorised dynamiqs array. Unvectorise it first.")
        return (value.dag() if value.isbra() else value).to_jax()
    if not _is_a(value, "Qobj"):
        raise ValueError(f"{name} is a QuTiP {kind}. Pass a Qobj, such as its value at one time.")
    value = value.dag() if value.isbra or value.isoperbra else value
    if value.isoperket:
        value = importlib.import_module("qutip").vector_to_operator(value)
    return value.full()


def _cirq_array(name: str, value: Any) -> np.ndarray:
    """Cirq orders qubits as we do. An object that names its qubits has no order of its own."""
    if _is_a(value, "Gate"):
        return sys.modules["cirq"].unitary(value)
    if not _is_a(value, "QuantumState"):
        raise ValueError(
            f"{name} is a Cirq {type(value).__name__}. Pass a gate or channel without qubits, "
            "a QuantumState, or arrays such as circuit.unitary() and result.final_density_matrix."
        )
    ket = value.state_vector()
    return value.density_matrix() if ket is None else ket[:, None]


def _reversed_qargs(value: Any) -> np.ndarray:
    """Qiskit's own `reverse_qargs` fails on an operator that is not square."""
    if not _is_a(value, "Operator"):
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
    return library_of(value) == "qiskit" and _is_a(value, "Statevector")


def subsystems(value: Any) -> tuple[int, ...] | None:
    """The dimensions of a tagged state's subsystems, in our order."""
    if library_of(value) == "qiskit" and _is_a(value, "Statevector", "DensityMatrix"):
        return tuple(value.dims())
    if library_of(value) == "qutip" and getattr(value, "type", None) in ("ket", "bra", "oper"):
        return tuple(value.dims[value.isbra])
    if library_of(value) == "dynamiqs":
        return tuple(value.dims)
    if is_mps(value):
        return site_dimensions(value)
    return None


def foreign_choi(channel: Any) -> tuple[np.ndarray, int]:
    """Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|) from any representation, and the dimension of the input."""
    if library_of(channel) == "qiskit":
        choi = importlib.import_module("qiskit.quantum_info").Choi(channel)
        inputs, outputs = choi.input_dims(), choi.output_dims()
        return _reversed_subsystems(choi.data, *(inputs, outputs) * 2), math.prod(inputs)
    if library_of(channel) == "cirq":
        if (kraus := sys.modules["cirq"].kraus(channel, None)) is None:
            raise ValueError(f"Cirq has no Kraus matrices for {channel}. Give its symbols values.")
        vectors = np.array([matrix.T.ravel() for matrix in kraus])
        return vectors.T @ vectors.conj(), kraus[0].shape[1]
    if not _is_a(channel, "Qobj"):
        raise ValueError("A channel from QuTiP must be a Qobj, such as its value at one time.")
    matrix = importlib.import_module("qutip").to_super(channel).full()
    d_out, d_in = map(math.isqrt, matrix.shape)
    # QuTiP stacks columns, so the axes are (output column, row, input column, row).
    tensor = matrix.reshape(d_out, d_out, d_in, d_in).transpose(3, 1, 2, 0)
    return tensor.reshape(d_in * d_out, -1), d_in


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, (list, tuple)) and any(library_of(v) or is_mps(v) for v in value):
        yield from value
    else:
        yield value


def reconciled(states: Mapping[str, Any], chain_order: bool = True) -> list[Any]:
    """The arguments of one call, with their tags made to agree. Every such check is made here.

    Reading a Qiskit object reverses its subsystems, which is right only if all are reversed alike.
    `chain_order` says that an array's qubits, system first, are in the order of an MPS's sites.
    """
    leaves = {name: list(_leaves(value)) for name, value in states.items()}
    tagged = [(n, v, dims) for n, items in leaves.items() for v in items if (dims := subsystems(v))]
    if not any(library_of(v) or is_mps(v) for items in leaves.values() for v in items):
        return list(states.values())
    finest: dict[int, tuple[int, ...]] = {}
    for name, _, dims in sorted(tagged, key=lambda entry: -len(entry[2])):
        known = finest.setdefault(math.prod(dims), dims)
        if not _cuts(dims) <= _cuts(known):
            raise ValueError(
                f"{name} has the subsystems {dims}, and another state {known}. Give them the "
                "same dims, or pass plain arrays."
            )

    def retagged(value: Any) -> Any:
        if library_of(value) != "qiskit" or not (dims := subsystems(value)):
            return value
        return type(value)(value.data, finest[math.prod(dims)])

    result = [
        retagged(value) if leaves[name][0] is value else list(map(retagged, value))
        for name, value in states.items()
    ]
    _warn_of_order(dict(zip(states, result, strict=True)), chain_order)
    return result


def _cuts(dims: tuple[int, ...]) -> set[int]:
    return set(itertools.accumulate(dims, operator.mul))


def _warn_of_order(states: Mapping[str, Any], chain_order: bool) -> None:
    """An array beside a tagged object may well be in that object's order too."""
    leaves = [(name, leaf) for name, value in states.items() for leaf in _leaves(value)]
    plain = next((name for name, value in leaves if _is_plain(value)), None)
    for name, value in leaves if plain else ():
        if library_of(value) == "qiskit" and _order_matters(value):
            warnings.warn(
                f"{name} is a Qiskit object, read with its qubit 0 first, and {plain} is an "
                f"array, read as it is. If {plain} is in Qiskit's order, as a `.data` is, wrap "
                f"it in Statevector, DensityMatrix or Operator. If not, give {name} as an array "
                "too, such as its .reverse_qargs().data.",
                stacklevel=5,
            )
            return
    whole = {value.L: name for name, value in leaves if is_mps(value) and not chain_order}
    for other, value in leaves if whole else ():
        vector = _is_plain(value) and np.prod(qmath.shape(value))
        if name := next((n for sites, n in whole.items() if vector == 2**sites), ""):
            warnings.warn(
                f"{name} is an MPS, whose sites are the wires in rising order, and {other} is an "
                "array, read with system_wires first and then purifying_wires. If it came from "
                "to_dense(), give the MPS itself, or reorder its qubits.",
                stacklevel=5,
            )
            return


def _order_matters(value: Any) -> bool:
    if is_foreign_channel(value):
        stored = importlib.import_module("qiskit.quantum_info").Choi(value).data
        return not np.allclose(stored, foreign_choi(value)[0], rtol=0, atol=1e-9)
    known = _is_a(value, *_QISKIT_ARRAYS)
    return known and not np.allclose(value.data, _reversed_qargs(value), rtol=0, atol=1e-9)


def _is_plain(value: Any) -> bool:
    """Whether it is an array of any framework, or a nested list of numbers."""
    if not isinstance(value, (list, tuple)):
        return hasattr(value, "ndim") and not library_of(value) and not is_mps(value)
    return bool(value) and (np.isscalar(value[0]) or _is_plain(value[0]))
