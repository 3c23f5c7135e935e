"""Batches of bodies and of targets, entry by entry."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.results import Batch, gather_results, rebuild_tape, wrap_tape


def check_batches(tape: QuantumScript) -> None:
    for measurement in fidelities(tape):
        if len({tape.batch_size, measurement.batch_size} - {None}) > 1:
            raise ValueError(
                f"target is a batch of {measurement.batch_size}, and the QNode's body one of "
                f"{tape.batch_size}. They go in pairs; for every pair, use pu.fidelity_matrix."
            )


@qml.transform
def split_batches(tape: QuantumScript) -> Batch:
    """A batch of bodies becomes many tapes. One body meets a batch of targets on one tape."""
    check_batches(tape)
    sizes = [m.batch_size if isinstance(m, FidelityMP) else None for m in tape.measurements]
    if not any(sizes):
        return qml.transforms.broadcast_expand(tape) if tape.batch_size else wrap_tape(tape)
    pairs = list(zip(tape.measurements, sizes, strict=True))
    if tape.batch_size:
        tapes = [
            rebuild_tape(one, measurements=[m.entry(k) if size else m for m, size in pairs])
            for k, one in enumerate(qml.transforms.broadcast_expand(tape)[0])
        ]
        return gather_results(
            tapes, [[(k, j) for k in range(len(tapes))] for j in range(len(pairs))]
        )
    singles: list[qml.measurements.MeasurementProcess] = []
    places: list[object] = []
    for measurement, size in pairs:
        places.append([(0, len(singles) + k) for k in range(size)] if size else (0, len(singles)))
        singles += map(measurement.entry, range(size)) if size else [measurement]
    return gather_results([rebuild_tape(tape, measurements=singles)], places)
