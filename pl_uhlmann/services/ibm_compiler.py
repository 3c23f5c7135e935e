"""Compiling the circuits of a run for IBM, so that all are read on the same physical qubits."""

from collections.abc import MutableMapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pl_uhlmann._warnings import warn
from pl_uhlmann.services.queues import RESUMED_WITHOUT_NOTES

_TWIRLABLE = {"cx", "cz", "ecr", "iswap"}  # by Qiskit


class IBMCompiler:
    """Turns tapes into the processor's own gates, with the options that the device was given.

    A *layout* lists the physical qubit of each wire. *Routing* adds swaps where two qubits are not
    neighbours, so a circuit ends in another layout than it starts in.

    With `notes`, the run keeps the two layouts of its first circuit, under "layout", since the
    compiler's choice follows the calibration. With `frames`, every gate on two qubits is twirled
    after routing, the swaps' too.
    """

    def __init__(
        self,
        device: Any,
        notes: MutableMapping[str, Any] | None,
        frames: np.random.Generator | None,
    ) -> None:
        self._device, self._notes, self._frames = device, notes, frames
        self._qiskit = import_module("qiskit")
        self._plugin = import_module("pennylane_qiskit.qiskit_device")

    def __call__(self, tapes: Sequence[QuantumScript]) -> list[Any]:
        size, convert = self._device.num_wires, self._plugin.circuit_to_qiskit
        circuits = [convert(tape, size, diagonalize=True, measure=True) for tape in tapes]
        tests = list(map(_is_test, tapes))
        layout = self._layout(circuits[np.argmin(tests)])
        if layout is None:
            return self._transpiled(circuits)
        compiled: dict[int, Any] = {}
        for is_test, side in (False, "start"), (True, "end"):
            places = [k for k, flag in enumerate(tests) if flag == is_test]
            found = self._transpiled([circuits[k] for k in places], initial_layout=layout[side])
            compiled.update(zip(places, found, strict=True))
        for k, tape in enumerate(tapes):
            ends = compiled[k].layout.final_index_layout()
            measured = self._device.wires.indices(tape.measurements[0].wires)
            if any(ends[wire] != layout["end"][wire] for wire in measured):
                compiled[k] = self._routed_backwards(circuits[k], layout["end"]) or compiled[k]
        return [self._twirled(compiled[k]) for k in range(len(tapes))]

    def _transpiled(self, circuits: list[Any], **options: Any) -> list[Any]:
        device, given = self._device, self._device._transpile_args
        if self._notes is not None:
            options = {"seed_transpiler": 0, **given, **options}
        options = {"num_processes": 1, **given, **options}
        if circuits and type(device).compile_circuits is self._plugin.QiskitDevice.compile_circuits:
            # The plugin's own would build the compiler anew for each circuit.
            return self._qiskit.transpile(circuits, backend=device.compile_backend, **options)
        device._transpile_args = options
        try:
            return device.compile_circuits(circuits)
        finally:
            device._transpile_args = given

    def _layout(self, first: Any) -> dict[str, list[int]] | None:
        """None outside a run, or on a simulator whose qubits are all neighbours."""
        notes = self._notes
        if notes is None or "layout" in notes:
            return None if notes is None else notes["layout"]
        (free,) = self._transpiled([first])
        if free.layout is None:
            return None
        if (
            notes.get(RESUMED_WITHOUT_NOTES)
            and "initial_layout" not in self._device._transpile_args
        ):
            warn(
                "checkpoint is of version 1, which does not store the physical qubits. If the "
                "processor was recalibrated since, the rest of the run may use other qubits "
                "than its tests of readout did. Give the device its earlier initial_layout."
            )
        # From a given start the compiler routes otherwise, and every later circuit has one.
        start = free.layout.initial_index_layout(filter_ancillas=True)
        (fixed,) = self._transpiled([first], initial_layout=start)
        notes["layout"] = {"start": start, "end": fixed.layout.final_index_layout()}
        return notes["layout"]

    def _routed_backwards(self, circuit: Any, end: list[int]) -> Any:
        """The circuit routed so that it ends in this layout, or None if it has no inverse.

        Every qubit starts in |0⟩, so any start will do. Routing the inverse from `end`, and
        inverting that, therefore costs no further swap.
        """
        try:
            inverse = circuit.remove_final_measurements(inplace=False).inverse()
        except self._qiskit.exceptions.QiskitError:
            warn(
                "One circuit ends on other physical qubits than the run's first, and has a reset, "
                "so it cannot be routed otherwise. Tests of readout do not describe its errors."
            )
            return None
        (backwards,) = self._transpiled([inverse], initial_layout=end, qubits_initially_zero=False)
        forwards = self._qiskit.QuantumCircuit(backwards.num_qubits, len(end))
        forwards.compose(backwards.inverse(), inplace=True)
        forwards.barrier(end)
        forwards.measure(end, range(len(end)))
        in_place = {"initial_layout": list(range(forwards.num_qubits)), "routing_method": "none"}
        return self._transpiled([forwards], optimization_level=1, **in_place)[0]

    def _twirled(self, circuit: Any) -> Any:
        if self._frames is None or _TWIRLABLE.isdisjoint(circuit.count_ops()):
            return circuit
        seed, target = int(self._frames.integers(2**32)), self._device.compile_backend.target
        return self._qiskit.circuit.pauli_twirl_2q_gates(circuit, seed=seed, target=target)


def _is_test(tape: QuantumScript) -> bool:
    """Whether it only tests the readout, and so belongs where the other circuits end."""
    return all(op.name in ("PauliX", "Barrier") for op in tape.operations)
