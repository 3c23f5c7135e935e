"""Batches of bodies and of targets, entry by entry."""

import operator
from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Batch, gather_results, rebuild_tape, wrap_tape
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.networks.superoperators import is_named
from pl_uhlmann.templates.broadcasting import revealed


def check_batches(tape: QuantumScript) -> None:
    for measurement in fidelities(tape):
        size = _batch_size(reveal_batches(tape)) if measurement.batch_size else None
        if size not in (None, measurement.batch_size):
            raise ValueError(
                f"target is a batch of {measurement.batch_size}, and the QNode's body one of "
                f"{size}. They go in pairs; for every pair, use pu.fidelity_matrix."
            )


def _is_undeclared_batch(op: Operator, number: Any) -> bool:
    """PennyLane's channels and density matrices declare no batch, though our engines take one."""
    if isinstance(op, qml.QubitDensityMatrix):
        return qml.math.ndim(number) > 2
    return is_named(op) and qml.math.ndim(number) > 0


def _undeclared_batches(ops: Sequence[Operator]) -> set[int]:
    return {len(p) for op in ops for p in op.data if _is_undeclared_batch(op, p)}


def has_undeclared_batch(ops: Sequence[Operator]) -> bool:
    return bool(_undeclared_batches(ops))


def _batch_size(tape: QuantumScript) -> int | None:
    sizes = _undeclared_batches(tape.operations) | ({tape.batch_size} - {None})
    if len(sizes) > 1:
        raise ValueError(
            f"The QNode's gates and channels have batches of {sorted(sizes)} entries. Make them "
            "equal."
        )
    return sizes.pop() if sizes else None


@qml.QueuingManager.stop_recording()
def _bodies(tape: QuantumScript, size: int) -> list[list[Operator]]:
    """The operations for each entry of the batch."""

    def entry(op: Operator, k: int) -> Operator:
        if not has_undeclared_batch([op]):
            return op
        numbers = [p[k] if _is_undeclared_batch(op, p) else p for p in op.data]
        return qml.ops.functions.bind_new_parameters(op, numbers)

    tapes = qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape] * size
    return [[entry(op, k) for op in one.operations] for k, one in enumerate(tapes)]


@qml.transform
def split_batches(tape: QuantumScript) -> Batch:
    """A batch of bodies becomes many tapes. One body meets a batch of targets on one tape."""
    tape = reveal_batches(tape)
    check_batches(tape)
    sizes = [m.batch_size if isinstance(m, FidelityMP) else None for m in tape.measurements]
    if not any(sizes) and not has_undeclared_batch(tape.operations):
        return qml.transforms.broadcast_expand(tape) if tape.batch_size else wrap_tape(tape)
    pairs = list(zip(tape.measurements, sizes, strict=True))
    if count := _batch_size(tape):
        tapes = [
            rebuild_tape(
                tape, operations=ops, measurements=[m.entry(k) if size else m for m, size in pairs]
            )
            for k, ops in enumerate(_bodies(tape, count))
        ]
        return gather_results(tapes, [[(k, j) for k in range(count)] for j in range(len(pairs))])
    singles: list[qml.measurements.MeasurementProcess] = []
    places: list[object] = []
    for measurement, size in pairs:
        places.append([(0, len(singles) + k) for k in range(size)] if size else (0, len(singles)))
        singles += map(measurement.entry, range(size)) if size else [measurement]
    return gather_results([rebuild_tape(tape, measurements=singles)], places)


@qml.QueuingManager.stop_recording()
def reveal_batches(tape: QuantumScript) -> QuantumScript:
    """Opens each template that broadcasts without saying so, as `StronglyEntanglingLayers` does."""
    ops = [part for op in tape.operations for part in revealed(op)]
    same = len(ops) == len(tape.operations) and all(map(operator.is_, ops, tape.operations))
    return tape if same else rebuild_tape(tape, operations=ops)
