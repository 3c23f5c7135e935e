"""What `uhlmann.mixed` does with a tape before it runs it."""

import operator
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, ExecutionConfig, default_mixed, preprocess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Batch, in_turn, rebuild_tape, wrap_tape
from pl_uhlmann.circuits.definitions import is_redefined, parts
from pl_uhlmann.circuits.postselection import Postselection, postselects
from pl_uhlmann.circuits.record import BODY
from pl_uhlmann.engines.lowering import has_long_templates, is_layers
from pl_uhlmann.measurements.batches import split_batches
from pl_uhlmann.measurements.mid_circuit import defer_as_channels
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.templates.base import Template

TRANSFORMED = "has_added_transforms"


def has_templates(tape: QuantumScript) -> bool:
    return any(isinstance(op, Template) for op in tape.operations)


def _supported(op: Any) -> bool:
    return isinstance(op, (Template, Postselection)) or default_mixed.stopping_condition(op)


@qml.transform
def decompose_around_templates(tape: QuantumScript, as_stock: bool = False) -> Any:
    """With `as_stock`, a noise model is to see the very gates that it would on default.mixed."""
    if not fidelities(tape):
        return preprocess.decompose(tape, _supported, name="uhlmann.mixed")
    split = _stock_parts if as_stock else _supported_parts
    with qml.QueuingManager.stop_recording():
        ops = [part for op in tape.operations for part in split(op)]
    same = len(ops) == len(tape.operations) and all(map(operator.is_, ops, tape.operations))
    return wrap_tape(tape if same else rebuild_tape(tape, operations=ops))


def _stock_parts(op: Operator) -> list[Operator]:
    if _supported(op) or is_redefined(op) or not op.has_decomposition:
        return _supported_parts(op)
    return [part for inner in op.decomposition() for part in _stock_parts(inner)]


def drop_mark(config: ExecutionConfig) -> ExecutionConfig:
    options = {key: value for key, value in config.device_options.items() if key != TRANSFORMED}
    return replace(config, device_options=options)


def _supported_parts(op: Any) -> list[Any]:
    whole = isinstance(op, (qml.operation.StatePrepBase, qml.MottonenStatePreparation))
    # A wrapper's decomposition would open what it wraps in PennyLane's own way.
    wraps = isinstance(op, (qml.ops.Adjoint, qml.ops.Controlled)) and not _supported(op.base)
    if _supported(op) or whole or wraps or is_layers(op) or (simpler := parts(BODY, op)) is None:
        return [op]
    return [part for inner in simpler for part in _supported_parts(inner)]


@qml.transform
def decompose_for_mixed(tape: QuantumScript, device: DefaultMixed, config: Any) -> Batch:
    """The preprocessing of default.mixed, less what it would refuse or spoil."""
    steps = qml.CompilePipeline()
    if fidelities(tape) or postselects(tape.operations):
        steps.add_transform(preprocess.validate_device_wires, device.wires, name=device.name)
        steps.add_transform(defer_measurements)
        steps.add_transform(decompose_around_templates, TRANSFORMED in config.device_options)
    else:
        for step in DefaultMixed.preprocess(device, drop_mark(config))[0]:
            stock = step.tape_transform is preprocess.decompose.tape_transform
            steps.append(decompose_around_templates if stock else step)
    return in_turn(tape, *steps)


@qml.transform
def defer_measurements(tape: QuantumScript) -> Batch:
    return wrap_tape(defer_as_channels(tape))


@qml.transform
def unbatch(tape: QuantumScript, chains: bool, backprop: bool) -> Batch:
    """Splits a batch for `chains`, which are MPS, and for templates and copies.

    Under jax.jit a callback must know each result's shape, and a tape counts no targets. So a batch
    of fidelities stays whole only under `backprop`.
    """
    if tape.shots and postselects(tape.operations):
        needed = True  # each entry loses its own number of shots
    elif found := fidelities(tape):
        sampled = any(m.layout.sampled for m in found)
        needed = not backprop or sampled or has_long_templates(tape.operations)
    else:
        needed = has_templates(tape)
    return split_batches(tape) if chains or needed else wrap_tape(tape)


@qml.QueuingManager.stop_recording()
def with_sorted_density_matrices(tape: QuantumScript) -> QuantumScript:
    """PennyLane 0.45 ignores the order of a `QubitDensityMatrix`'s wires if it covers them all."""
    if not any(isinstance(op, qml.QubitDensityMatrix) for op in tape.operations):
        return tape

    def in_order(op: Operator) -> Operator:
        if not isinstance(op, qml.QubitDensityMatrix):
            return op
        wires = sorted(op.wires)
        return qml.QubitDensityMatrix(qml.math.expand_matrix(op.data[0], op.wires, wires), wires)

    tape = tape.map_to_standard_wires()
    return tape.copy(operations=list(map(in_order, tape.operations)))
