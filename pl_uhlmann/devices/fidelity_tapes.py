"""What both devices do with a tape that holds fidelities, before they run it."""

from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.devices import after
from pl_uhlmann.circuits.record import Recorder
from pl_uhlmann.circuits.routine import Block, map_params
from pl_uhlmann.devices.jacobians import as_operations, opened
from pl_uhlmann.math.arrays import is_traced
from pl_uhlmann.measurements.batches import check_batches, unbatched
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.measurements.overlap_circuit import (
    BODY,
    further_wires,
    is_sealed,
    pinned,
    unsealed,
)
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.results import Batch, alone, retrained
from pl_uhlmann.measurements.routing import refuse_device_noise

_EXACT = ("best", "backprop", "adjoint", "device", "parameter-shift")


def holds_fidelity(tape: QuantumScript | None) -> bool:
    return tape is not None and (bool(fidelities(tape)) or is_sealed(tape))


def differentiates(config: ExecutionConfig, tape: QuantumScript) -> bool:
    """Whether the device itself takes this derivative of a tape with fidelities.

    Shifting the user's own gates would be wrong, since a fidelity is not linear in the state.
    """
    method = config.gradient_method
    if isinstance(method, Transform):
        exact = workflow.stock_name(method) in workflow.SHIFTING
    else:
        exact = method in _EXACT or "hadamard" in str(method)
    if not exact:
        return False
    if tape.shots:
        return method not in ("backprop", "adjoint") and config.derivative_order == 1
    return method != "adjoint" or config.derivative_order == 1


def own_gradient(config: ExecutionConfig, method: str) -> ExecutionConfig:
    return replace(
        config,
        gradient_method=method,
        use_device_gradient=True,
        use_device_jacobian_product=False,
        grad_on_execution=False,
    )


def safe_for_fidelities(
    config: ExecutionConfig, device: Any, tape: QuantumScript | None
) -> ExecutionConfig:
    """The configuration, with any gradient transform given only what it gets right."""
    method = config.gradient_method
    if not isinstance(method, Transform):
        return config
    differences = workflow.stock_name(method) in workflow.DIFFERENCING
    if holds_fidelity(tape) and not differences:
        refuse_device_noise(device)
    first = unbatched + constant_observables + scalars_only if differences else expand_fidelity
    return replace(config, gradient_method=after(first, method))


@qml.transform
def readied(tape: QuantumScript, wires: Any, mixed: bool) -> Batch:
    """Opens a sealed body, and spells out the wires of the other measurements."""
    if is_sealed(tape):
        tape = unsealed(tape)
    if not fidelities(tape):
        return alone(tape)
    check_batches(tape)
    if not all(m.wires for m in tape.measurements) or mixed:
        measurements = pinned(tape, wires, mixed)
        tape = tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
    return alone(tape)


def _trainable_array(op: Any) -> bool:
    return any(qml.math.requires_grad(p) and qml.math.ndim(p) for p in op.data)


def _settled(node: Any) -> Any:
    """An autograd tensor that is not being traced calls itself trainable all the same."""
    return map_params(lambda p, _: p if is_traced(p) else qml.math.to_numpy(p), node)


@qml.QueuingManager.stop_recording()
def scalar_targets(tape: QuantumScript) -> list[Any]:
    """The measurements, with gate angles as the only trainable numbers in any target."""
    result = []
    for m in tape.measurements:
        if isinstance(m, FidelityMP) and _trainable_array(m.obs):
            comparison = _settled(m.comparison)
            if not comparison.sampled:
                states = tuple(
                    replace(t, preparation=opened(t.preparation)) for t in comparison.targets
                )
                comparison = replace(comparison, targets=states)
            m = FidelityMP.of(comparison, m.wires)
        result.append(m)
    return result


@qml.transform
def scalars_only(tape: QuantumScript) -> Batch:
    """Leaves no array trainable on a tape with fidelities: a device's Jacobian is by scalars."""
    if not fidelities(tape):
        return alone(tape)
    if any(m.layout.sampled and _trainable_array(m.obs) for m in fidelities(tape)):
        return expand_fidelity(tape)
    ops, wires = [], tape.wires.labels
    recorder = Recorder(BODY, wires, noisy=True)
    with qml.QueuingManager.stop_recording():
        for op in tape.operations:
            if _trainable_array(op):
                steps = tuple(recorder.steps(op))
                wires += further_wires(wires, recorder.width - len(wires), None, None)
                ops += as_operations(_settled(Block(recorder.width, steps)), wires)
            else:
                recorder.touched.update(recorder.place(op, op.wires))
                ops.append(op)
    return alone(retrained(tape, operations=ops, measurements=scalar_targets(tape)))


@qml.transform
def constant_observables(tape: QuantumScript) -> Batch:
    """Leaves a Hamiltonian's trainable coefficients to the user's framework."""
    observed = [m.obs for m in tape.measurements if m.obs and not isinstance(m, FidelityMP)]
    if not fidelities(tape) or not any(qml.math.requires_grad(p) for o in observed for p in o.data):
        return alone(tape)
    tapes, combine = qml.transforms.split_to_single_terms(tape)
    return list(map(retrained, tapes)), combine
