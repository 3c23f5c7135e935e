"""What `fidelity` puts on the tape, which depends on what will become of that tape.

Our devices and `expand_fidelity` take the user's gates and a `FidelityMP`. For any other device the
body is sealed: it moves into one operation that is the whole circuit.
"""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann.circuits.record import described, is_noise, record
from pl_uhlmann.circuits.routine import Routine, operations, split_params, without_gradient
from pl_uhlmann.math.arrays import concrete, is_traced
from pl_uhlmann.measurements.compiled import queue_looped
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.measurements.overlap_circuit import BODY, overlap_circuit
from pl_uhlmann.measurements.process import BodyAlone, FidelityMP
from pl_uhlmann.measurements.services import for_service
from pl_uhlmann.templates.overlap import DiagonalExpectation, UhlmannFidelity, all_zero

_COMPARED_UP_TO = 16  # wires
_EXPAND = "Apply pu.expand_fidelity to the QNode"


def queue_fidelity(measurement: FidelityMP, queue: Any) -> MeasurementProcess:
    """Queues the measurement, or what must stand for it."""
    qnode, transforms = workflow.caller()
    names = list(map(workflow.stock_name, transforms))
    functions = [transform.tape_transform for transform in transforms]
    if expands := expand_fidelity.tape_transform in functions:
        transforms = transforms[: functions.index(expand_fidelity.tape_transform)]
    if qnode is not None and not qml.compiler.active():
        qnode.device = for_service(qnode.device)
    device = getattr(qnode, "device", None)
    if any(hasattr(function, "ignores_measurements") for function in functions):
        return qml.probs(measurement.wires)
    if workflow.MEASUREMENT_BLIND.intersection(names):
        return _body_alone(measurement, queue, getattr(device, "expands_fidelity", False))

    obstacle = _obstacle(measurement, queue.queue)
    if qnode is None:
        stays = expands or obstacle is not None
    else:
        stays = expands or _measures(device, measurement)
        stays = stays and not _needs_circuit(measurement, set(names[: len(transforms)]))
    if stays:
        if expands and device is not None and device.wires is not None:
            measurement = measurement.on_device(device.wires.labels)
        return measurement.queue()
    if hasattr(device, "measures_fidelity"):
        refuse_device_noise(device)
    if obstacle is not None:
        raise ValueError(obstacle)

    body = queue.queue
    circuit = overlap_circuit(body, measurement)
    _refuse_blind_transforms(transforms, body, measurement)
    requeue(queue, [])
    if workflow.FOLDING.intersection(names) or measurement.layout.direct:
        # One operation cannot be partly folded, and a shallow circuit gains nothing by being one.
        for gate in circuit.gates():
            qml.apply(gate)
    elif qml.compiler.active():
        queue_looped(circuit)
    else:
        UhlmannFidelity(circuit.routine, circuit.wires)
    return circuit.measurement()


def ignores_measurements(function: Any) -> Any:
    """Marks a transform of ours that wants a QNode's gates as they are, whatever it returns."""
    function.ignores_measurements = True
    return function


def _body_alone(measurement: FidelityMP, queue: Any, purify: bool) -> MeasurementProcess:
    """For transforms that describe the body, and so must meet neither circuit nor target."""
    if any(map(is_traced, measurement.obs.data)):
        warnings.warn(
            "The metric tensor describes the QNode's body alone. Its entries for the target's "
            "parameters are zero, so a natural gradient will not move them.",
            stacklevel=4,
        )
    body = [item for item in queue.queue if not isinstance(item, MeasurementProcess)]
    if purify and any(map(is_noise, body)):  # the device will see no fidelity to do it for
        tape = QuantumScript(body, [BodyAlone.on(measurement.wires)])
        requeue(queue, expand_fidelity(tape)[0][0].operations)
    return BodyAlone.on(measurement.wires).queue()


def requeue(queue: Any, body: Sequence[Any]) -> None:
    """Replaces the gates in the queue, and keeps its measurements after them."""
    items = queue.queue
    for item in items:
        queue.remove(item)
    for item in [*map(copy.copy, body), *(m for m in items if isinstance(m, MeasurementProcess))]:
        queue.append(item)  # a queue holds each object once, so repeated gates are copies


def refuse_device_noise(device: Any) -> None:
    """On our devices a noise model is the state's, and would miss or flood a circuit made early."""
    for transform in added_transforms(device):
        if (name := workflow.stock_name(transform)) is None or name in workflow.NOISE:
            raise ValueError(
                "This workflow needs the circuit of pu.fidelity, and a transform on the device "
                "would then act on all its gates, not on the state. Put that transform on the "
                f"QNode and pu.expand_fidelity after it, or let {device.name} differentiate."
            )


def _measures(device: Any, measurement: FidelityMP) -> bool:
    if getattr(device, "expands_fidelity", False):
        return True
    return hasattr(device, "measures_fidelity") and device.measures_fidelity(measurement)


def _needs_circuit(measurement: FidelityMP, names: set[str | None]) -> bool:
    """Whether one of these transforms is wrong unless the value is a mean over a circuit."""
    trainable = [p for p in measurement.obs.data if qml.math.requires_grad(p)]
    return bool(
        names & (workflow.SHIFTING | workflow.MEASURING)
        or workflow.for_a_spectrum()
        or (names & workflow.DIFFERENCING and any(map(qml.math.ndim, trainable)))
        or (names & workflow.UNBATCHING and (measurement.obs.batch_size or trainable))
    )


def _obstacle(measurement: FidelityMP, items: Sequence[Any]) -> str | None:
    """Why the body cannot be sealed, if it cannot."""
    if any(isinstance(item, MeasurementProcess) for item in items):
        return DiagonalExpectation.refusal
    if measurement.layout.listed:
        return f"target is a list of circuits, which takes a circuit for each. {_EXPAND}."
    if measurement.layout.direct:
        return None  # nothing is inverted, and any noise is purified
    if noise := next(filter(is_noise, items), None):
        return (
            f"{BODY} contains {described(noise)}, and a circuit for pu.fidelity must invert the "
            f'body. Use qml.device("uhlmann.mixed"), wrap the body in pu.purify, or apply '
            "pu.expand_fidelity to the QNode, which purifies it."
        )
    if measurement.layout.accuracy.exact:
        return (
            "delta=0 asks for the exact fidelity, which no finite circuit gives. Use a positive "
            'delta, or qml.device("uhlmann.qubit") or "uhlmann.mixed", where qml.grad, JAX and '
            "torch differentiate it and gradient transforms do not."
        )
    return None


def _refuse_blind_transforms(
    transforms: Sequence[Any], body: Sequence[Any], measurement: FidelityMP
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
def _changes(transform: Any, body: Sequence[Any], measurement: FidelityMP) -> bool:
    """Whether the transform, tried on the bare body, may give it another state."""
    wires = measurement.wires
    steps = qml.CompilePipeline([transform])
    for tape in steps([QuantumScript(body, [qml.expval(all_zero(wires))])])[0]:
        if list(map(_identity, tape.operations)) == list(map(_identity, body)):
            continue
        if any(map(is_noise, tape.operations)) or not wires.contains_wires(tape.wires):
            return True
        first, second = (_state(record(BODY, ops, wires)) for ops in (body, tape.operations))
        if first is None or second is None or first.shape != second.shape:
            return True
        if not np.allclose(abs(np.sum(first.conj() * second, -1)), 1, rtol=0, atol=1e-12):
            return True
    return False


def _identity(op: Any) -> tuple[Any, ...]:
    return op.name, op.wires, *map(id, op.data)


def _state(routine: Routine) -> np.ndarray | None:
    routine, wires = without_gradient(routine), range(routine.size)
    if routine.size > _COMPARED_UP_TO or any(concrete(p) is None for p in split_params(routine)[0]):
        return None
    tape = QuantumScript(operations(routine, wires, native=True), [qml.state()])
    return qml.execute([tape], qml.device("default.qubit", wires), diff_method=None)[0]
