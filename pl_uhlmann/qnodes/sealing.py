"""Sealing: the body leaves the tape, and the whole circuit of one fidelity takes its place.

Nothing that comes later can then reach the user's gates, so whatever might want to is refused.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.queuing import AnnotatedQueue
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals import workflow
from pl_uhlmann.circuits.record import BODY, described, is_noise
from pl_uhlmann.measurements.overlap_circuit import overlap_circuit
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.qnodes.compiled import queue_looped
from pl_uhlmann.templates.overlap import UhlmannFidelity, Undone, all_zero

_EXPAND = "Apply pu.expand_fidelity to the QNode"
MUST_BE_ALONE = (
    "Here pu.fidelity must be the only measurement, because its circuit changes the state that "
    f"another would see. {_EXPAND}, before any gradient transform. For a tape, call "
    "qml.tape.QuantumScript directly."
)


def seal(
    measurement: FidelityMP,
    queue: AnnotatedQueue,
    transforms: Sequence[BoundTransform],
    cause: str,
    guarded: bool = False,
    purify: bool = False,
) -> MeasurementProcess:
    """`cause` is what needs the circuit, for the error if there can be none.

    With `guarded`, transforms that are unknown yet may follow, so even one overlap stays a single
    operation, which refuses them. With `purify`, a noisy body is taken too, as gates.
    """
    if reason := obstacle(measurement, queue, purify):
        raise ValueError(f"{cause} needs the circuit of pu.fidelity. {reason}")
    body = queue.queue
    circuit = overlap_circuit(body, measurement)
    _refuse_blind_transforms(transforms, body, measurement)
    workflow.requeue(queue, [])
    folded = workflow.FOLDING.intersection(map(workflow.stock_name, transforms))
    shallow = measurement.layout.direct or (isinstance(circuit.routine, Undone) and not guarded)
    if folded or (shallow and not purify):
        # One operation cannot be partly folded, and a shallow circuit gains nothing by being one.
        for gate in circuit.gates():
            qml.apply(gate)
    elif qml.compiler.active():
        queue_looped(circuit)
    else:
        UhlmannFidelity(circuit.routine, circuit.wires)
    result = circuit.measurement()
    for each in workflow.open_queues():
        workflow.watch_queue(each, "append", _refuse_second_measurement)
        workflow.watch_queue(each, "remove", _refuse_withdrawal)
    return result


def _refuse_second_measurement(queue: AnnotatedQueue, item: Any) -> None:
    if isinstance(item, MeasurementProcess) and _measures(queue):
        raise ValueError(MUST_BE_ALONE)


def _refuse_withdrawal(queue: AnnotatedQueue, item: Any) -> None:
    """A snapshot or a second fidelity takes it out again, and its circuit would stay."""
    if isinstance(getattr(item, "obj", item), MeasurementProcess):
        raise ValueError(MUST_BE_ALONE)


def _measures(queue: AnnotatedQueue) -> bool:
    return any(isinstance(item, MeasurementProcess) for item in queue.queue)


def obstacle(measurement: FidelityMP, queue: AnnotatedQueue, purify: bool = False) -> str | None:
    """Why the body cannot be sealed, if it cannot."""
    items = queue.queue
    if _measures(queue):
        return MUST_BE_ALONE
    if any(outer.queue for outer in workflow.open_queues()[:-1]):
        return f"Some of its gates are outside the transformed function that returns it. {_EXPAND}."
    if (
        any(isinstance(op, qml.Snapshot) for op in items)
        and workflow.collected_snapshots() is not None
    ):
        return f"That circuit has no place for the snapshots of the body. {_EXPAND}."
    if measurement.layout.listed:
        return f"target is a list of circuits, which takes a circuit for each. {_EXPAND}."
    if is_overlap(items, measurement):
        return None  # which is exact, and inverts no noise
    return long_circuit_obstacle(measurement, () if purify else items)


def long_circuit_obstacle(measurement: FidelityMP, body: Sequence[Any]) -> str | None:
    """Why the long circuit cannot be built around this body, if it cannot."""
    if noise := next(filter(is_noise, body), None):
        return (
            f"{BODY} contains {described(noise)}, which that circuit cannot invert. Wrap the body "
            "in pu.purify, or apply pu.expand_fidelity to the QNode first, which purifies it."
        )
    if measurement.layout.accuracy.exact:
        return (
            "But delta=0 asks for the exact fidelity of two mixed states, which no finite circuit "
            "gives. Use a positive delta, or do without it: the QNode takes batches as it is, and "
            "qml.grad, JAX and torch differentiate it."
        )
    return None


def _refuse_blind_transforms(
    transforms: Sequence[BoundTransform], body: Sequence[Operator], measurement: FidelityMP
) -> None:
    """A transform that would change the state must not be left to miss the sealed gates."""
    for transform in transforms:
        name = workflow.stock_name(transform)
        if name in workflow.DECOMPOSING:
            return  # the user has asked to see the whole circuit
        if name in workflow.NOISE or (name is None and _changes(transform, body, measurement)):
            label = getattr(transform.tape_transform, "__name__", "A transform")
            raise ValueError(
                f"{label} cannot reach the gates inside pu.fidelity here. {_EXPAND}: after {label} "
                f"to change the state that is compared, or before it to change the whole circuit."
            )


@qml.QueuingManager.stop_recording()
def _changes(transform: BoundTransform, body: Sequence[Operator], measurement: FidelityMP) -> bool:
    """Whether the transform, tried on the bare body, returns any other gates or numbers.

    Comparing the states would not do: they can agree at these angles, and not at their neighbours.
    """

    def identities(ops: Sequence[Operator]) -> list[tuple[Any, ...]]:
        return [(op.name, op.wires, *map(id, op.data)) for op in ops]

    tape = QuantumScript(body, [qml.expval(all_zero(measurement.wires))])
    tapes, _ = qml.CompilePipeline([transform])([tape])
    return any(identities(each.operations) != identities(body) for each in tapes)
