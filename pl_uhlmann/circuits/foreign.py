"""Qiskit's and Cirq's circuits as PennyLane's operations, from each library's own matrices."""

import importlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.foreign_gates import cirq_phase, qiskit_phase
from pl_uhlmann.circuits.gates import Reset
from pl_uhlmann.circuits.noise import KrausChannel
from pl_uhlmann.linalg.kraus import kraus_of_choi
from pl_uhlmann.readers.classes import is_named, library_of
from pl_uhlmann.readers.foreign import (
    cirq_qubits,
    foreign_array,
    foreign_choi,
    numbered_qubits,
    qiskit_choi,
)

_WIDEST = 2  # qubits, of a gate that is taken as a matrix although it has parts


@qml.QueuingManager.stop_recording()
def foreign_operations(name: str, circuit: Any) -> list[Any]:
    """Qiskit's qubit k is wire k, and so is Cirq's `LineQubit(k)`. Its other qubits go in order."""
    if library_of(circuit) == "qiskit":
        circuit = circuit.to_circuit() if hasattr(circuit, "to_circuit") else circuit
        wires = list(range(circuit.num_qubits))
        ops = _of_qiskit(name, circuit, wires)
        if (layout := getattr(circuit, "layout", None)) is not None and any(
            order != wires[: len(order)]
            for order in (layout.initial_index_layout(True), layout.final_index_layout())
        ):
            warn(
                f"{name} was transpiled with a layout that moves its qubits, and is read on the "
                "physical ones. For the original ones, pass Operator.from_circuit of it."
            )
    else:
        qubits = cirq_qubits(circuit)
        wires = (
            [qubit.x for qubit in qubits] if numbered_qubits(qubits) else list(range(len(qubits)))
        )
        whole = sys.modules["cirq"].Circuit(circuit)
        ops = _of_cirq(name, whole.all_operations(), dict(zip(qubits, wires, strict=True)))
        if hasattr(circuit, "gate"):  # one operation, whose own matrix takes its qubits as given
            wires = [wires[qubits.index(qubit)] for qubit in circuit.qubits]
    return [*map(qml.Identity, wires), *ops]  # an idle qubit counts towards a channel's size


def _of_qiskit(name: str, item: Any, wires: Sequence[int]) -> Iterator[Any]:
    """`item` is a circuit or an instruction."""
    if hasattr(item, "find_bit"):
        if item.parameters:
            raise ValueError(f"{name} has unbound parameters. Call its assign_parameters first.")
        for step in item.data:
            own = [wires[item.find_bit(qubit).index] for qubit in step.qubits]
            yield from _of_qiskit(name, step.operation, own)
        yield from _global_phase(float(item.global_phase))
        return
    if hasattr(item, "to_circuit"):  # a Clifford, inside a circuit
        yield from _of_qiskit(name, item.to_circuit(), wires)
        return
    qiskit = importlib.import_module("qiskit.circuit")
    library = importlib.import_module("qiskit.circuit.library")
    # Aer's instructions that save a result change nothing.
    if isinstance(item, (qiskit.Barrier, qiskit.Delay, library.IGate)) or is_named(
        item, "SaveData"
    ):
        return
    is_parameterized = getattr(item, "is_parameterized", bool)()
    if item.num_clbits or hasattr(item, "blocks") or is_parameterized:
        raise ValueError(
            f"{name} contains {item.name}, which is no gate or channel with known numbers. Call "
            "remove_final_measurements or assign_parameters first, or write it in PennyLane."
        )
    is_gate, has_parts = (
        isinstance(item, qiskit.Gate),
        getattr(item, "definition", None) is not None,
    )
    if isinstance(item, qiskit.Reset):
        yield Reset(wires)
    elif is_gate and (len(wires) <= _WIDEST or isinstance(item, library.UnitaryGate)):
        yield _qiskit_matrix(name, item, wires)
    elif has_parts and (phase := qiskit_phase(name, item)) is not None:
        yield from _of_qiskit(name, item.definition, wires)
        yield from _global_phase(phase)
    elif is_gate or hasattr(item, "modifiers"):
        yield _qiskit_matrix(name, item, wires)
    else:
        yield _qiskit_channel(name, item, wires)


def _qiskit_matrix(name: str, gate: Any, wires: Sequence[int]) -> Any:
    operator = importlib.import_module("qiskit.quantum_info").Operator(gate)
    return _as_gate(foreign_array(name, operator) if wires else operator.data, wires)


def _qiskit_channel(name: str, item: Any, wires: Sequence[int]) -> Any:
    try:
        choi = qiskit_choi(item)
    except sys.modules["qiskit"].QiskitError as cause:
        raise ValueError(
            f"{name} contains {item.name}, for which Qiskit has neither a matrix nor a channel. "
            "Remove it, or write what it does in gates."
        ) from cause
    return KrausChannel(*kraus_of_choi(*foreign_choi(choi)), wires=wires)


def _as_gate(matrix: np.ndarray, wires: Sequence[int]) -> Any:
    return qml.QubitUnitary(matrix, wires) if wires else qml.GlobalPhase(-np.angle(matrix.item()))


def _global_phase(angle: float) -> list[Any]:
    """The factor exp(i · angle), unless it is 1."""
    return [qml.GlobalPhase(-angle)] if abs(angle) > 1e-14 else []


def _of_cirq(name: str, steps: Any, wires: dict[Any, int]) -> Iterator[Any]:
    cirq = sys.modules["cirq"]
    for step in steps:
        own = [wires[qubit] for qubit in step.qubits]
        if set(cirq.qid_shape(step)) - {2}:
            raise ValueError(f"{name} applies {step} to a qudit. Give its Kraus matrices.")
        if cirq.is_measurement(step) or cirq.control_keys(step) or cirq.is_parameterized(step):
            raise ValueError(
                f"{name} contains {step}, which is no gate or channel with known numbers. Call "
                "cirq.drop_terminal_measurements or cirq.resolve_parameters first."
            )
        whole = (
            len(own) <= _WIDEST or isinstance(step.gate, cirq.MatrixGate)
        ) and cirq.has_unitary(step)
        parts = None if whole else cirq.decompose_once(step, None)
        if parts is not None and (phase := cirq_phase(name, step, parts)) is not None:
            yield from _of_cirq(name, parts, wires)
            yield from _global_phase(phase)
        elif cirq.has_unitary(step):
            yield _as_gate(cirq.unitary(step), own)
        else:
            yield KrausChannel(*cirq.kraus(step), wires=own)
