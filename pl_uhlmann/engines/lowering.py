"""A circuit as the steps that our own simulators apply, and their matrices."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.definitions import parts
from pl_uhlmann.circuits.gates import Reset
from pl_uhlmann.circuits.record import Recorder, is_noise
from pl_uhlmann.circuits.routine import (
    Block,
    Inverse,
    Routine,
    children,
    inverted,
    operations,
    uninverted,
)
from pl_uhlmann.math.arrays import Array, as_complex, as_real, is_traced, namespace, stack_many
from pl_uhlmann.math.kraus import read_unitary
from pl_uhlmann.measurements.overlap_circuit import BODY
from pl_uhlmann.measurements.results import rebuild_tape
from pl_uhlmann.templates.base import Subcircuit, Template, plan_of
from pl_uhlmann.templates.sequence import Exchange, Staged, Transform

_IDLE = (qml.Identity, qml.Barrier, qml.WireCut, qml.Snapshot)
_WIDEST_MATRIX = 4
_BROADCASTING = supports_broadcasting - {"IsingXY"}  # which fails on a batch under torch
_STANDARD_MODULES = tuple(
    f"pennylane.ops.{name}"
    for name in (
        "identity",
        "op_math.controlled_ops",
        "qubit.non_parametric_ops",
        "qubit.parametric_ops",
        "qubit.qchem_ops",
    )
)


def is_transform(op: Any) -> bool:
    """Whether it is a transformation under query access, or the inverse of one."""
    return isinstance(plan_of(op), Transform) and not op.copies


def defer_as_channels(tape: QuantumScript, postselect: bool = False) -> QuantumScript:
    """Mid-circuit measurements as gates. Each new wire is reset at its end, to be dropped."""
    if not any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations):
        return tape
    (gates,), _ = qml.defer_measurements(tape, allow_postselect=postselect)
    kept = {wire for item in [*tape.operations, *gates.measurements] for wire in item.wires}
    last = {wire: op for op in gates.operations for wire in op.wires if wire not in kept}
    ops: list[Any] = []
    with qml.QueuingManager.stop_recording():
        for op in gates.operations:
            ops += [op, *(Reset(wire) for wire in op.wires if last.get(wire) is op)]
    return rebuild_tape(gates, operations=ops)


def simple_steps(ops: Sequence[Any], used: Iterable[Hashable] = ()) -> list[Any]:
    """The circuit as small gates, whole matrices, noise, exchanges, and states on fresh wires.

    The wires `used` are not fresh at the start.
    """
    touched = set(used)

    def lower(op: Any) -> Iterator[Any]:
        if isinstance(op, _IDLE):
            return
        wires = op.wires.labels
        fresh = touched.isdisjoint(wires)
        if _is_standard(op) or is_noise(op) or (isinstance(op, qml.StatePrep) and fresh):
            yield op
        elif isinstance(op, qml.QubitUnitary):
            yield qml.QubitUnitary(read_unitary(f"{op.name} in {BODY}", op.data[0]), wires)
        elif is_transform(op) and touched.isdisjoint(_spare_wires(op)):
            yield from _around_exchange(op.routine, wires)
            wires = wires[: len(wires) - len(_spare_wires(op))]
        elif _opens(op) and (simpler := parts(BODY, op)) is not None:
            for part in simpler:
                yield from lower(part)
        else:
            block = Block(len(wires), tuple(Recorder(BODY, wires, False, touched).steps(op)))
            yield from operations(block, wires, native=True, first=fresh)
        touched.update(wires)

    with qml.QueuingManager.stop_recording():
        return [step for op in ops for step in lower(op)]


def _spare_wires(transform: Any) -> Sequence[Any]:
    """With one of these not clean, its gates do something else."""
    exchange = plan_of(transform).exchange
    return transform.wires[exchange.purifying + exchange.width :]


def _around_exchange(routine: Routine, wires: Sequence[Any]) -> Iterator[Any]:
    transform = uninverted(routine)
    exchange: Exchange = transform.exchange
    steps = [exchange.sigma.preparation(transform.work), exchange(), *transform.ending]
    phase = 0.0 if exchange.polynomial is None else exchange.phases.global_phase
    if isinstance(routine, Inverse):
        steps, phase = inverted(steps), -phase
    before, middle, after = steps
    yield from operations(Block(routine.size, (before,)), wires, native=True)
    yield Subcircuit(middle.routine, wires[: exchange.purifying + exchange.width])
    yield from operations(Block(routine.size, (after,)), wires, native=True)
    yield qml.GlobalPhase(-phase)


def _opens(op: Any) -> bool:
    """Whether its parts may be larger than the gates that it would be recorded as."""
    if isinstance(op, (qml.operation.StatePrepBase, qml.MottonenStatePreparation)):
        return False
    composite = isinstance(op, (qml.ops.Pow, qml.ops.Exp, qml.ops.Prod))
    return composite or type(op).__module__.startswith("pennylane.templates")


def _is_standard(op: Any) -> bool:
    """Whether it is one of PennyLane's small gates, with angles as its only parameters."""
    return (
        type(op).__module__.startswith(_STANDARD_MODULES)
        and len(op.wires) <= _WIDEST_MATRIX
        and not (op.data and any(op.ndim_params))
    )


@qml.QueuingManager.stop_recording()
def gate_matrices(steps: Sequence[Any]) -> list[Array]:
    """Each gate's matrix, and None for any other step.

    Gates of one kind are worked out in one call, which saves most of a small circuit's time. Their
    angles go to the framework's best precision first, so that single ones are not rounded again.
    """
    matrices: list[Array] = [None] * len(steps)
    kinds: dict[Any, list[int]] = defaultdict(list)
    for k, op in enumerate(steps):
        if is_noise(op) or isinstance(op, (qml.StatePrep, qml.GlobalPhase, Template)):
            continue
        if op.data and _is_standard(op) and op.name in _BROADCASTING:
            settings = [op.hyperparameters.get(key) for key in ("pauli_word", "dimension")]
            shapes = (tuple(getattr(angle, "shape", ())) for angle in op.data)
            kinds[
                op.name, len(op.wires), *settings, tuple(shapes), *map(is_traced, op.data)
            ].append(k)
        elif isinstance(op, qml.IsingXY):
            halves = (kind(-op.data[0] / 2, op.wires) for kind in (qml.IsingXX, qml.IsingYY))
            first, second = (_together([half])[0] for half in halves)
            matrices[k] = first @ second
        else:
            matrices[k] = op.matrix()
    for places in kinds.values():
        for k, matrix in zip(places, _together([steps[k] for k in places]), strict=True):
            matrices[k] = matrix
    return matrices


def _together(gates: Sequence[Any]) -> list[Array]:
    batch = np.broadcast_shapes(*(tuple(getattr(angle, "shape", ())) for angle in gates[0].data))
    columns = []
    for angles in zip(*(gate.data for gate in gates), strict=True):
        xp = namespace(*angles)
        column = xp.reshape(stack_many(angles), (len(gates), -1))
        if column.shape[1] < math.prod(batch):
            column = xp.concatenate([column] * math.prod(batch), axis=1)
        columns.append(xp.reshape(column, (-1,)))
    whole = qml.ops.functions.bind_new_parameters(gates[0], as_real(*columns)).matrix()
    (whole,) = as_complex(whole)
    return list(namespace(whole).reshape(whole, (len(gates), *batch, *whole.shape[-2:])))


def runs_in_framework(tape: QuantumScript) -> bool:
    """Whether no template in it is a long circuit with no differentiable closed form."""
    for op in tape.operations:
        while isinstance(op, qml.ops.Adjoint):
            op = op.base
        controlled = isinstance(op, qml.ops.Controlled) and plan_of(op.base) is not None
        if controlled or (plan_of(op) is not None and not _is_short(plan_of(op))):
            return False
    return True


def _is_short(plan: Routine) -> bool:
    if plan.takes_copies:
        return False
    return isinstance(plan, (Transform, Staged)) or (
        plan.inline and (not isinstance(plan, Block) or all(map(_is_plain, children(plan))))
    )


def _is_plain(routine: Routine) -> bool:
    return not isinstance(routine, Transform) and all(map(_is_plain, children(routine)))


def has_long_templates(ops: Sequence[Any]) -> bool:
    """Whether any is more than a user's own gates, and so worth its closed form."""
    plans = [plan_of(op) for op in ops if isinstance(op, Template)]
    return any(plan.takes_copies or not plan.inline for plan in plans)
