"""`fidelity_matrix` from matrix product states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.matrix_product import along_chain
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.closed_forms.circuit_value import spectrum_value
from pl_uhlmann.devices.qubit import UhlmannQubit
from pl_uhlmann.engines.mps.circuits import MPSCircuit
from pl_uhlmann.engines.mps.pair import MPSPair, warn_of_truncation
from pl_uhlmann.math.arrays import Array, as_real, namespace
from pl_uhlmann.math.mps import MPS, Truncation
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.measurements.results import rebuild_tape
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import Labels

Pairs = Sequence[Sequence[tuple[int, int]]]
"""For each row, the places of the two states of each entry."""


def mps_rows(
    routines: list[Routine],
    pairs: Pairs,
    parties: tuple[Labels, Labels],
    accuracy: Accuracy,
    truncation: Truncation,
    spread: Any,
) -> list[Array]:
    system, purifying = parties
    order = along_chain(system + purifying)
    sites = [order.index(wire) for wire in system + purifying]
    states = spread(_prepare, routines, (sites, truncation))
    found = spread(_rows, list(pairs), (states, [wire in system for wire in order], accuracy))
    warn_of_truncation(max(row[:, 1].max() for row in found))
    return [row[:, 0] for row in found]


def _prepare(routines: list[Routine], shared: tuple[list[int], Truncation]) -> list[MPS]:
    circuits = [MPSCircuit.of([routine()], *shared) for routine in routines]
    return [circuit.state for circuit in circuits]


def _rows(rows: Pairs, shared: tuple[list[MPS], list[bool], Any]) -> list[np.ndarray]:
    """Each entry beside its bound, since another process cannot warn."""
    states, system, accuracy = shared

    def entry(first: int, second: int) -> tuple[float, float]:
        pair = MPSPair(states[first], states[second], system)
        return spectrum_value(pair.values, accuracy), pair.truncation_bound()

    return [np.array([entry(*places) for places in row]) for row in rows]


@qml.QueuingManager.stop_recording()
def traced_mps_rows(
    routines: list[Routine],
    pairs: Pairs,
    parties: tuple[Labels, Labels],
    accuracy: Accuracy,
    backend: Any,
) -> list[Array]:
    """One tape for each row, so that the device's adjoint method gives the derivatives."""
    system, wires = len(parties[0]), parties[0] + parties[1]
    measured = [
        FidelityMP.of(Comparison((Oracle(routine, len(wires)),), system, accuracy), wires)
        for routine in routines
    ]
    tapes = [
        qml.tape.QuantumScript(
            [Subcircuit(routines[row[0][0]], wires)], [measured[k] for _, k in row]
        )
        for row in pairs
    ]
    device = UhlmannQubit(wires, backend=backend)
    results = qml.execute(list(map(rebuild_tape, tapes)), device, diff_method="adjoint")
    sizes = list(map(len, pairs))
    rows = [[results[j][k] if n > 1 else results[j] for k in range(n)] for j, n in enumerate(sizes)]
    entries = as_real(*(entry for row in rows for entry in row))
    whole, ends = namespace(*entries).stack(entries), np.cumsum(sizes).tolist()
    return [whole[end - size : end] for end, size in zip(ends, sizes, strict=True)]
