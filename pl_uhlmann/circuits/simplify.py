"""Rewrites that shorten a list of gates and keep what it does."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import pennylane as qml

from pl_uhlmann.circuits.gates import ROTATIONS, SELF_INVERSE
from pl_uhlmann.circuits.routine import Gate, Step
from pl_uhlmann.linalg.arrays import Array, as_real, namespace

_DIAGONAL = {qml.Z, qml.RZ, qml.PhaseShift, qml.IsingZZ, qml.GlobalPhase}
_CONTROLLED = {qml.CNOT, qml.CY, qml.CZ, qml.CRX, qml.CRY, qml.CRZ, qml.ControlledPhaseShift}


def merged(steps: Iterable[Step]) -> list[Step]:
    """Cancel equal neighbours that are their own inverse, and add up equal rotations."""
    kept: list[Step | None] = []
    history: dict[int, list[int]] = defaultdict(list)
    for step in steps:
        latest = {history[w][-1] if history[w] else -1 for w in step.wires}
        index = latest.pop() if len(latest) == 1 else -1
        last = kept[index] if index >= 0 else None
        if isinstance(step, Gate) and isinstance(last, Gate) and step[:2] == last[:2]:
            if step.kind in ROTATIONS and (angle := _sum(*last.params, *step.params)) is not None:
                kept[index] = Gate(step.kind, step.wires, (angle,))
                continue
            if step.kind in SELF_INVERSE:
                kept[index] = None
                for wire in step.wires:
                    history[wire].pop()
                continue
        for wire in step.wires:
            history[wire].append(len(kept))
        kept.append(step)
    return [step for step in kept if step is not None]


def up_to_phase(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps less those that only multiply the state by a phase, starting from |0…0⟩."""
    moved: set[int] = set()
    for step in steps:
        if isinstance(step, Gate) and (
            (step.kind in _DIAGONAL and moved.isdisjoint(step.wires))
            or (step.kind in _CONTROLLED and step.wires[0] not in moved)
        ):
            continue
        moved.update(step.wires)
        yield step


def _sum(first: Array, second: Array) -> Array | None:
    """None for a batch and a single angle: a trainable batch has no shift rule in PennyLane."""
    if getattr(first, "shape", ()) != getattr(second, "shape", ()):
        return None
    if namespace(first) is not namespace(second) and namespace(first, second).__name__ == "torch":
        first, second = as_real(first, second)
    return first + second
