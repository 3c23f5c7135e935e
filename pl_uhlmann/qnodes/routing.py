"""What `fidelity` puts on the tape, which depends on what will become of that tape."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.queuing import AnnotatedQueue
from pennylane.tape import QuantumScript

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.tools import asked_by
from pl_uhlmann._internals.views import viewed_device
from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.definitions import hides_parameters
from pl_uhlmann.circuits.record import BODY, is_noise, record
from pl_uhlmann.circuits.routine import operations
from pl_uhlmann.devices.configuration import refuse_device_noise, transforms_the_state
from pl_uhlmann.devices.foreign import measuring_view, reads_noisy_state
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.measurements.process import BodyAlone, FidelityMP
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.qnodes.sealing import long_circuit_obstacle, obstacle, seal


def queue_fidelity(measurement: FidelityMP, queue: AnnotatedQueue) -> MeasurementProcess:
    """Queues the measurement, or what must stand for it.

    PennyLane tells a measurement nothing of its QNode, so this **reads the call stack** to find the
    QNode and its transforms. If the device cannot measure a fidelity, it also **replaces the
    QNode's device** by a view that reads F from the state, or expands it into circuits. The view
    shares all its data with the device, and runs any other tape as the device would.

    The user's gates then stay on the tape. They are sealed into the long circuit at once only if
    something must see that circuit before the device does.
    """
    qnode, transforms = workflow.caller()
    names = list(map(workflow.stock_name, transforms))
    functions = [transform.tape_transform for transform in transforms]
    if expanded := expand_fidelity.tape_transform in functions:
        transforms = transforms[: functions.index(expand_fidelity.tape_transform)]
        if qml.snapshots.tape_transform in functions[len(transforms) :]:
            raise ValueError(
                "qml.snapshots comes after pu.expand_fidelity, whose circuits have no place for "
                "the body's snapshots. Leave pu.expand_fidelity out; the device needs none."
            )
    if qnode is not None and not qml.compiler.active():
        qnode.device = _measuring(qnode.device)
    device = getattr(qnode, "device", None)
    _reveal_parameters(queue, device)
    if workflow.MEASUREMENT_BLIND.intersection(names):
        purify = hasattr(device, "expands_fidelity") and not expanded
        return _body_alone(measurement, queue, purify)
    if qnode is None and asked_by("qml.estimator"):
        return seal(measurement, queue, (), "qml.estimator", purify=True)
    if qnode is None:  # any device might be given this tape
        if not expanded and _suits_any_device(measurement, queue):
            cause = "A tape that is recorded outside a QNode"
            return seal(measurement, queue, transforms, cause, guarded=True)
    elif needy := _needs_circuit(measurement, queue, qnode, names[: len(transforms)], expanded):
        if hasattr(device, "measures_fidelity"):
            refuse_device_noise(device)
        elif needy in names and not expanded and _reads_noisy_state(measurement, qnode):
            raise ValueError(
                f"{needy} needs the circuit of pu.fidelity, and the device's noise would then act "
                "on the target's gates too, and not on the state alone as delta=0 asks. Do without "
                f"{needy}, or give a positive delta to count that noise as the machine's."
            )
        return seal(measurement, queue, transforms, needy)
    if expanded and device is not None and device.wires is not None:
        measurement = measurement.on_device(device.wires.labels)
    return measurement.queue()


def _suits_any_device(measurement: FidelityMP, queue: AnnotatedQueue) -> bool:
    """Noise or `delta=0` is meant for a simulator, which is better off with the body as it is."""
    if obstacle(measurement, queue):
        return False
    return measurement.layout.direct or not long_circuit_obstacle(measurement, queue.queue)


def _measuring(device: Device) -> Device:
    """A view that the user has since transformed gets another, which knows of that transform."""
    if hasattr(device, "measures_fidelity") or getattr(device, "expands_fidelity", "") == "asked":
        return device
    is_view = hasattr(device, "expands_fidelity") and viewed_device(device) is not device
    return device if is_view else measuring_view(device)


def _needs_circuit(
    measurement: FidelityMP,
    queue: AnnotatedQueue,
    qnode: qml.QNode,
    names: Sequence[str | None],
    expanded: bool,
) -> str | None:
    """What would be wrong unless the value were a mean over a circuit from the start."""
    device, needy = qnode.device, set(workflow.SHIFTING | workflow.MEASURING)
    if names and any(qml.math.requires_grad(p) and qml.math.ndim(p) for p in measurement.obs.data):
        needy |= workflow.DIFFERENCING
    if names and measurement.obs.batch_size:
        needy |= workflow.UNBATCHING
    # Without `expand_fidelity` to mark the place, these are meant for what the device will run.
    expands, is_compiled = getattr(device, "expands_fidelity", None), qml.compiler.active()
    unmarked = not expanded and expands == "unasked"
    if unmarked and _has_circuit(measurement, queue, qnode):
        needy |= workflow.FOLDING | workflow.DECOMPOSING
    if name := next((name for name in names if name in needy), None):
        return name
    # Its probe differentiates under autograd, which Catalyst would take over.
    if not is_compiled and asked_by("qml.fourier.qnode_spectrum"):
        return "qnode_spectrum"
    if unmarked and asked_by("qml.to_openqasm"):
        return "to_openqasm"
    if expanded:
        return None
    if is_compiled:
        return "qml.qjit"
    if expands is None and not device.measures_fidelity(measurement):
        return f"A target given as copies, on {device.name},"
    return None


def _has_circuit(measurement: FidelityMP, queue: AnnotatedQueue, qnode: qml.QNode) -> bool:
    """Not if F must be read from the state: for two mixed states, or under the device's noise."""
    if _reads_noisy_state(measurement, qnode):
        return False
    body = [item for item in queue.queue if not isinstance(item, MeasurementProcess)]
    return not measurement.layout.accuracy.exact or is_overlap(body, measurement)


def _reads_noisy_state(measurement: FidelityMP, qnode: qml.QNode) -> bool:
    unasked = getattr(qnode.device, "expands_fidelity", None) == "unasked"
    return unasked and not qnode.shots and reads_noisy_state(measurement, qnode.device)


def _reveal_parameters(queue: AnnotatedQueue, device: Device | None) -> None:
    """A trainable number that is not on the tape would be a constant to every gradient method."""
    items = queue.queue
    hiding = [op for op in items if isinstance(op, Operator) and hides_parameters(op)]
    if not hiding:
        return
    if hasattr(device, "measures_fidelity") and transforms_the_state(device):
        raise ValueError(
            f"{BODY} differentiates {hiding[0].name} in a number that PennyLane keeps off the "
            "tape, which takes other gates than its noise model sees. Write it as rotations."
        )
    pairs = []
    for op in hiding:
        block = record(BODY, [op], op.wires, fresh=False)
        pairs.append((op, list(map(copy.copy, operations(block, op.wires, native=True)))))
    workflow.requeue(
        queue, [gate for item in items for gate in _replacement(pairs, item) or [item]]
    )
    # It may yet turn out to be an observable, which PennyLane then takes out of the queue.
    workflow.watch_queue(queue, "remove", partial(_remove_replacement, pairs))


def _replacement(pairs: Sequence[tuple[Operator, list[Operator]]], item: Any) -> list[Operator]:
    return next((gates for op, gates in pairs if op is item), [])


def _remove_replacement(
    pairs: Sequence[tuple[Operator, list[Operator]]], queue: AnnotatedQueue, item: Any
) -> None:
    for gate in _replacement(pairs, getattr(item, "obj", item)):
        queue.remove(gate)


def _body_alone(measurement: FidelityMP, queue: AnnotatedQueue, purify: bool) -> MeasurementProcess:
    """For transforms that describe the body, and so must meet neither circuit nor target."""
    if any(map(is_traced, measurement.obs.data)):
        warn(
            "The metric tensor describes the QNode's body alone. Its entries for the target's "
            "parameters are zero, so a natural gradient will not move them."
        )
    body = [item for item in queue.queue if not isinstance(item, MeasurementProcess)]
    if purify and any(map(is_noise, body)):  # the device will see no fidelity to do it for
        (tape,), _ = expand_fidelity(QuantumScript(body, [BodyAlone.on(measurement.wires)]))
        workflow.requeue(queue, [*tape.operations, *queue.queue[len(body) :]])
    return BodyAlone.on(measurement.wires).queue()
