"""Snapshots on a tape whose gates the device will not run as they stand."""

from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals import workflow
from pl_uhlmann._tapes import Batch, rebuild_tape, wrap_tape
from pl_uhlmann.measurements.overlap_circuit import spell_out_wires
from pl_uhlmann.measurements.process import FidelityMP


def holds_snapshots(tape: QuantumScript) -> bool:
    return any(isinstance(op, qml.Snapshot) for op in tape.operations)


def snapshot_measurements(tape: QuantumScript) -> list[Any]:
    return [op.hyperparameters["measurement"] for op in tape if isinstance(op, qml.Snapshot)]


def has_fidelity_anywhere(tape: QuantumScript) -> bool:
    """Among its results, or in a snapshot."""
    measurements = [*tape.measurements, *snapshot_measurements(tape)]
    return any(isinstance(m, FidelityMP) for m in measurements)


@qml.transform
def split_snapshots(tape: QuantumScript, wires: Any) -> Batch:
    """One more tape for each snapshot, if they are being collected. `wires` are the device's."""
    gates = [op for op in tape.operations if not isinstance(op, qml.Snapshot)]
    tapes = [rebuild_tape(tape, operations=gates)]
    tags: list[Hashable] = []
    if (collected := workflow.collected_snapshots()) is None:
        return wrap_tape(tapes[0])
    for place, op in enumerate(tape.operations):
        if isinstance(op, qml.Snapshot):
            shots, measured = op.hyperparameters["shots"], [op.hyperparameters["measurement"]]
            measured = spell_out_wires(tape.copy(measurements=measured), wires)
            shots = tape.shots if shots == "workflow" else shots
            tapes.append(rebuild_tape(QuantumScript(gates[: place - len(tags)], measured, shots)))
            tags.append(op.tag)

    def collect(results: Sequence[Any]) -> Any:
        for tag in dict.fromkeys(tags):  # PennyLane lists the results of a repeated tag
            found = [result for key, result in zip(tags, results[1:], strict=True) if key == tag]
            collected[tag] = found if len(found) > 1 else found[0]
        return results[0]

    return tapes, collect
