"""What both devices do with a tape that holds fidelities, before they run it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.workflow import shifts_by_hand
from pl_uhlmann._precision import full_precision
from pl_uhlmann._tapes import Batch, in_turn, rebuild_tape, wrap_tape
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.postselection import NO_SHIFT_RULE, postselects, trains_postselection
from pl_uhlmann.circuits.record import BODY, Recorder, has_channels, record
from pl_uhlmann.circuits.routine import Block, Inverse, map_params, operations, without_gradient
from pl_uhlmann.circuits.trainable import expand_trainable, is_differentiated
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.gradients.jacobians import as_operations
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.batches import check_batches
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.measurements.mid_circuit import with_plain_labels
from pl_uhlmann.measurements.overlap_circuit import is_sealed, spell_out_wires, unseal_tape
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.pure_states import is_overlap
from pl_uhlmann.measurements.snapshots import (
    has_fidelity_anywhere,
    holds_snapshots,
    split_snapshots,
)
from pl_uhlmann.templates.base import Subcircuit, Template
from pl_uhlmann.templates.registers import further_wires


@qml.transform
def open_fidelities(tape: QuantumScript, wires: Any, mixed: bool) -> Batch:
    """Opens a sealed body, splits off snapshots, and spells out the other measurements' wires."""
    tape = with_plain_labels(tape)
    if is_sealed(tape):
        tape = unseal_tape(tape)
    selects = postselects(tape.operations)
    if selects and trains_postselection(tape.operations) and shifts_by_hand():
        raise qml.exceptions.DeviceError(NO_SHIFT_RULE)
    templates = mixed and any(isinstance(op, Template) for op in tape.operations)
    if holds_snapshots(tape) and (templates or selects or has_fidelity_anywhere(tape)):
        return in_turn(
            tape, split_snapshots(wires=wires), open_fidelities(wires=wires, mixed=mixed)
        )
    if not (fidelities(tape) or selects):
        return wrap_tape(tape)
    check_batches(tape)
    if not all(m.wires for m in tape.measurements) or mixed:
        measurements = spell_out_wires(tape, wires, mixed)
        tape = tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
    return wrap_tape(tape)


def explain_default_delta(tapes: Sequence[QuantumScript]) -> None:
    """For tapes that are about to run, since a noise model may just have made a pure body mixed."""
    for tape in tapes:
        unset = [m for m in fidelities(tape) if m.layout.default_delta and not tape.shots]
        if not all(is_overlap(tape.operations, m) for m in unset):
            DEFAULT_DELTA.explain()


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
                    replace(t, preparation=expand_trainable(t.preparation))
                    for t in comparison.targets
                )
                comparison = replace(comparison, targets=states)
            m = FidelityMP.of(comparison, m.wires)
        result.append(m)
    return result


@qml.transform
def scalars_only(tape: QuantumScript) -> Batch:
    """Leaves no array trainable on a tape with fidelities: a device's Jacobian is by scalars."""
    return _only_scalars(tape) if fidelities(tape) else wrap_tape(tape)


def _only_scalars(tape: QuantumScript) -> Batch:
    # Under jax.jit a tape comes here again in NumPy, and must keep its trainable parameters.
    holders = [*tape.operations, *(m.obs for m in fidelities(tape))]
    if not any(map(_trainable_array, holders)):
        return wrap_tape(tape)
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
    return wrap_tape(rebuild_tape(tape, operations=ops, measurements=scalar_targets(tape)))


@qml.transform
def constant_observables(tape: QuantumScript) -> Batch:
    """Leaves a Hamiltonian's trainable coefficients to the user's framework."""
    observed = [m.obs for m in tape.measurements if m.obs and not isinstance(m, FidelityMP)]
    if not fidelities(tape) or not any(qml.math.requires_grad(p) for o in observed for p in o.data):
        return wrap_tape(tape)
    tapes, combine = qml.transforms.split_to_single_terms(tape)
    return list(map(rebuild_tape, tapes)), combine


def _with_angles(routine: Any) -> Any:
    if isinstance(routine, Inverse):
        return _with_angles(routine.forward).inverse
    exchange = routine.exchange
    rho, sigma = (
        replace(a, preparation=expand_trainable(a.preparation))
        for a in (exchange.rho, exchange.sigma)
    )
    return replace(routine, exchange=replace(exchange, rho=rho, sigma=sigma))


@qml.transform
@full_precision
def angles_only(tape: QuantumScript, keep_gates: bool = False) -> Any:
    """Leaves gate angles, and strengths of noise, as the only trainable parameters."""
    if keep_gates or has_channels(tape.operations) or postselects(tape.operations):
        return _only_scalars(tape)
    ops: list[Any] = []
    first_use = {w: k for k, op in reversed(list(enumerate(tape.operations))) for w in op.wires}
    for place, op in enumerate(tape.operations):
        if not any(qml.math.requires_grad(p) for p in op.data) or type(op) in ELEMENTARY:
            ops.append(op)
            continue
        whole = isinstance(op, Template)
        fresh = all(first_use[wire] == place for wire in op.wires)
        routine = op.routine if whole else record("The circuit", [op], op.wires, fresh=fresh)
        routine = _settled(routine)
        if is_transform(op):
            ops.append(Subcircuit(_with_angles(routine), op.wires))
        elif whole and not is_differentiated(routine):
            ops.append(Subcircuit(without_gradient(routine), op.wires))
        else:
            ops += operations(
                routine, op.wires, native=True, first=not ops and not is_differentiated(routine)
            )
    return wrap_tape(rebuild_tape(tape, operations=ops, measurements=scalar_targets(tape)))
