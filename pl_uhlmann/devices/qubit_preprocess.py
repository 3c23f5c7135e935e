"""What `uhlmann.qubit` alone does with a tape before it runs it."""

import operator
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.devices.preprocess import validate_device_wires
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import gate, wires_of_tape
from pl_uhlmann._tapes import Batch, in_turn, wrap_tape
from pl_uhlmann.circuits.batches import LAYERS
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.postselection import postselects
from pl_uhlmann.circuits.record import has_channels, is_noise
from pl_uhlmann.circuits.routine import Call
from pl_uhlmann.devices.mixed_preprocess import decompose_around_templates
from pl_uhlmann.devices.preprocess import open_fidelities
from pl_uhlmann.engines.api import defers, formulas_are_cheaper
from pl_uhlmann.engines.lowering import runs_in_framework
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.measurements.batches import check_batches, split_batches
from pl_uhlmann.measurements.mid_circuit import defer_as_channels
from pl_uhlmann.measurements.overlap_circuit import spell_out_wires
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.tasks import measured_wires
from pl_uhlmann.networks.superoperators import NAMED_CHANNELS, is_named
from pl_uhlmann.templates.base import Subcircuit, Template, plan_of
from pl_uhlmann.templates.sequence import Staged

_PLAIN = ELEMENTARY | {qml.Rot, *LAYERS, *NAMED_CHANNELS}


def backend_postselects(config: ExecutionConfig, tape: QuantumScript, chosen: bool) -> bool:
    """Whether the tape is left to the backend's own way of measuring, which has no derivative.

    Lightning neither defers a postselection nor fills its shots. A `chosen` backend may do so, and
    then gives `qml.state` as a vector.
    """
    if fidelities(tape) or has_channels(tape.operations):
        return False
    whole_state = any(type(m) is StateMP for m in tape.measurements)
    if not runs_in_framework(tape.operations) or (chosen and whole_state):
        return True
    mcm = config.mcm_config
    return not (defers(tape, mcm.mcm_method) or mcm.postselect_mode == "fill-shots")


@qml.transform
def opened(
    tape: QuantumScript, wires: Any, before_noise: bool, config: ExecutionConfig, chosen: bool
) -> Batch:
    """The steps that every tape takes. Plain gates before fidelities need none of them.

    A check that such a tape must pass too belongs here, and not only in one of those steps.
    """
    is_plain = _PLAIN.issuperset(map(type, tape.operations)) and not before_noise
    if is_plain and set(map(type, tape.measurements)) == {FidelityMP} and _fits(tape, wires):
        check_batches(tape)
        return wrap_tape(tape)
    return in_turn(
        tape,
        open_fidelities(wires=wires, mixed=False),
        expose_transforms,
        validate_device_wires(wires=wires, name="uhlmann.qubit"),
        ready_for_noise(before_noise=before_noise, config=config, chosen=chosen),
    )


def _fits(tape: QuantumScript, device_wires: Any) -> bool:
    """Whether its wires are plain labels, which the device has."""
    used = wires_of_tape(tape)
    are_plain = set(map(type, used)) <= {int, str}
    return are_plain and (not device_wires or set(used) <= set(device_wires.labels))


@qml.transform
def ready_for_noise(
    tape: QuantumScript, before_noise: bool, config: ExecutionConfig, chosen: bool
) -> Batch:
    """Mid-circuit measurements become gates, unless the backend is to make them."""
    projects = postselects(tape.operations) and not backend_postselects(config, tape, chosen)
    if fidelities(tape) or has_channels(tape.operations) or projects:
        tape = _as_channels(tape)
    return decompose_around_templates(tape, as_stock=True) if before_noise else wrap_tape(tape)


def _as_channels(tape: QuantumScript) -> QuantumScript:
    noise = [op for op in tape.operations if is_noise(op)]
    is_ready = all(map(is_named, noise)) and all(
        isinstance(m, FidelityMP) for m in tape.measurements
    )
    if not postselects(tape.operations) and (is_ready or not noise):
        return tape
    measurements = spell_out_wires(tape, mixed=True)
    return defer_as_channels(
        tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
    )


def with_explicit_wires(tape: QuantumScript) -> QuantumScript:
    """A measurement of "all wires" means 0, 1, 2, … if those are the labels, else the tape's."""
    if has_channels(tape.operations):  # which a noise model may have added just now
        return _as_channels(tape)
    if all(m.wires or m.mv is not None or m.obs is not None for m in tape.measurements):
        return tape
    return tape.copy(measurements=spell_out_wires(tape), trainable_params=tape.trainable_params)


def _exposed_parts(op: Any) -> list[Any]:
    if type(op) in ELEMENTARY:
        return [op]
    base = op.base if isinstance(op, qml.ops.Adjoint) else op
    if not isinstance(base, Template):
        return [op]
    if base is not op:
        return _exposed_parts(base.adjoint())
    if op.copies or not isinstance(plan_of(op), Staged):
        return [op]
    return [
        Subcircuit(step.routine, op.wires.subset(step.wires))
        if isinstance(step, Call)
        else gate(step.kind, step.params, op.wires.subset(step.wires))
        for step in op.routine.steps
    ]


@qml.QueuingManager.stop_recording()
def exposed(tape: QuantumScript) -> QuantumScript:
    """Adjoints and protocols are opened, so that each transformation is one operation."""
    ops = [part for op in tape.operations for part in _exposed_parts(op)]
    same = len(ops) == len(tape.operations) and all(map(operator.is_, ops, tape.operations))
    return tape if same else tape.copy(operations=ops)


@qml.transform
def expose_transforms(tape: QuantumScript) -> Batch:
    """`exposed`. A batch is split if closed forms, which take none, make each entry far cheaper."""
    if not any(isinstance(op, (Template, qml.ops.Adjoint)) for op in tape.operations):
        return wrap_tape(tape)
    tape = exposed(tape)
    kept = measured_wires(tape) if all(m.wires for m in tape.measurements) else tape.wires
    body = Preparation(tape.operations, tape.wires.labels, tuple(kept))
    return split_batches(tape) if body.batch > 1 and formulas_are_cheaper(body) else wrap_tape(tape)
