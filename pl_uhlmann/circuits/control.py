"""Controlled versions of elementary gates, with every angle kept linear in the original."""

import math
from collections.abc import Iterable, Iterator

import pennylane as qml

from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.routine import Block, Call, Gate, Step, split_wires

_WITH_ONE_CONTROL = {
    qml.X: qml.CNOT,
    qml.Y: qml.CY,
    qml.Z: qml.CZ,
    qml.RX: qml.CRX,
    qml.RY: qml.CRY,
    qml.RZ: qml.CRZ,
    qml.PhaseShift: qml.ControlledPhaseShift,
}
_WITHOUT_CONTROL = {controlled: plain for plain, controlled in _WITH_ONE_CONTROL.items()}
# Each kind is `inner` between a rotation of its wires and that rotation's inverse.
_CONJUGATES = {
    qml.X: (qml.Z, qml.RY, -math.pi / 2),
    qml.Y: (qml.Z, qml.RX, math.pi / 2),
    qml.H: (qml.Z, qml.RY, -math.pi / 4),
    qml.RX: (qml.RZ, qml.RY, -math.pi / 2),
    qml.IsingXX: (qml.IsingZZ, qml.RY, -math.pi / 2),
    qml.IsingYY: (qml.IsingZZ, qml.RX, math.pi / 2),
}


def controlled(steps: Iterable[Step], controls: tuple[int, ...]) -> Iterator[Step]:
    """The steps, applied only where every control is 1."""
    for step in steps:
        if not controls:
            yield step
        elif isinstance(step, Call) and step.repeats > 1:  # which may be far too many to unroll
            own, wires = split_wires(len(controls), len(step.wires))
            once = Block(len(own + wires), tuple(controlled([step.routine(wires)], own)))
            yield once(controls, step.wires, repeats=step.repeats)
        elif isinstance(step, Call):
            inner = [part.on(step.wires) for part in step.routine.steps]
            yield from controlled(inner * step.repeats, controls)
        else:
            yield from _controlled_gate(step, controls)


def _controlled_gate(gate: Gate, controls: tuple[int, ...]) -> Iterator[Step]:
    kind, wires, params = gate
    if len(controls) == 1 and kind in _WITH_ONE_CONTROL:
        yield Gate(_WITH_ONE_CONTROL[kind], controls + wires, params)
    elif kind in _WITHOUT_CONTROL:
        plain = Gate(_WITHOUT_CONTROL[kind], wires[1:], params)
        yield from _controlled_gate(plain, controls + wires[:1])
    elif kind in _CONJUGATES:
        inner, rotation, angle = _CONJUGATES[kind]
        yield from (Gate(rotation, (wire,), (angle,)) for wire in wires)
        yield from _controlled_gate(Gate(inner, wires, params), controls)
        yield from (Gate(rotation, (wire,), (-angle,)) for wire in wires)
    elif kind in (qml.IsingZZ, qml.SWAP):
        core = Gate(qml.RZ, wires[1:], params) if params else Gate(qml.CNOT, wires[::-1])
        yield from [Gate(qml.CNOT, wires), *_controlled_gate(core, controls), Gate(qml.CNOT, wires)]
    elif kind is qml.Z:
        every = controls + wires
        yield from [*flips(every), PhaseOnZero(len(every), math.pi)(every), *flips(every)]
    elif kind is qml.GlobalPhase:
        yield from controlled([Gate(qml.PhaseShift, controls[-1:], (-params[0],))], controls[:-1])
    elif kind is qml.PhaseShift:
        parts = Gate(qml.RZ, wires, params), Gate(qml.GlobalPhase, (), (-params[0] / 2,))
        yield from controlled(parts, controls)
    else:
        half = Gate(kind, wires, (params[0] / 2,))
        flip = list(_controlled_gate(Gate(qml.X, wires), controls))
        yield from [half, *flip, half.inverse(), *flip]
