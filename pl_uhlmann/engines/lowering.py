"""A circuit as the steps that our own simulators apply."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.batches import LAYERS
from pl_uhlmann.circuits.definitions import parts
from pl_uhlmann.circuits.dense_parameters import densified
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.record import BODY, Recorder, is_noise
from pl_uhlmann.circuits.routine import (
    Block,
    Inverse,
    Routine,
    children,
    inverted,
    operations,
    uninverted,
)
from pl_uhlmann.networks.superoperators import is_named
from pl_uhlmann.readers.kraus import read_unitary
from pl_uhlmann.templates.base import Subcircuit, Template, plan_of
from pl_uhlmann.templates.sequence import Exchange, Staged, Transform

_IDLE = (qml.Identity, qml.Barrier, qml.WireCut, qml.Snapshot)
_WIDEST_MATRIX = 4
# The hyperparameters of a controlled gate only repeat its wires and its numbers.
_WITHOUT_SETTINGS = ELEMENTARY | {qml.CH, qml.CSWAP, qml.CCZ, qml.Toffoli, qml.CRot}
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


def is_layers(op: Any) -> bool:
    """Whether it is such a template, with none but PennyLane's small gates in it."""
    return type(op) in LAYERS and ELEMENTARY.issuperset(
        filter(callable, op.hyperparameters.values())
    )


def settings_of(op: Any) -> Hashable:
    """What one of PennyLane's plain operations depends on, beside its class, wires and numbers."""
    if type(op) in _WITHOUT_SETTINGS:
        return None
    if is_layers(op):  # whose settings can be hashed, which is far quicker
        return tuple(op.hyperparameters.values())
    return repr(op.hyperparameters)


def is_transform(op: Any) -> bool:
    """Whether it is a transformation under query access, or the inverse of one."""
    return isinstance(plan_of(op), Transform) and not op.copies


def exchange_in(op: Any) -> Exchange | None:
    """The reflections of a transformation under any access, or of a protocol that holds one."""
    plan = plan_of(op)
    plan = plan.transform if isinstance(plan, Staged) else plan
    return plan.exchange if isinstance(plan, Transform) else None


def simple_steps(
    ops: Sequence[Any], used: Iterable[Hashable] = (), layers: bool = False
) -> list[Any]:
    """The circuit as small gates, whole matrices, noise, exchanges, and states on fresh wires.

    The wires `used` are not fresh at the start. With `layers`, a template of those stays whole.
    """
    touched = set(used)

    def lower(op: Any) -> Iterator[Any]:
        if type(op) in ELEMENTARY or is_named(op):  # nearly all are
            yield op
            touched.update(wires_of(op))
            return
        if isinstance(op, _IDLE):
            return
        op, wires = densified(BODY, op), op.wires.labels
        fresh = touched.isdisjoint(wires)
        whole = is_standard(op) or is_noise(op) or (layers and is_layers(op))
        if whole or (isinstance(op, qml.StatePrep) and fresh):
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


def is_standard(op: Any) -> bool:
    """Whether it is one of PennyLane's small gates, with angles as its only parameters."""
    return type(op) in ELEMENTARY or (
        type(op).__module__.startswith(_STANDARD_MODULES)
        and len(op.wires) <= _WIDEST_MATRIX
        and not (op.data and any(op.ndim_params))
    )


def runs_in_framework(ops: Sequence[Any]) -> bool:
    """Whether no template among them is a long circuit with no differentiable closed form."""
    for op in ops:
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
