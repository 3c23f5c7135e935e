"""When a fidelity is one overlap: F = ⟨ψ|ρ|ψ⟩ if either state is the pure |ψ⟩.

Purity is read from a state's form, and never from a simulation. A circuit can know no more.
"""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.noise import leaves
from pl_uhlmann.circuits.postselection import is_postselection
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels

_IDLE = qml.Identity, qml.Barrier, qml.WireCut, qml.Snapshot, qml.GlobalPhase


def is_pure_target(target: GivenState, system: int) -> bool:
    """Whether it has a circuit on its first `system` wires alone. Copies cannot be undone."""
    return isinstance(target, Oracle) and all(
        wire < system for step in leaves(target.preparation) for wire in step.wires
    )


def is_pure_body(ops: Sequence[Any], system: Labels) -> bool:
    """Whether the operations hold no noise, and act on the wires `system` alone."""
    inside = set(system)
    return all(
        inside.issuperset(op.wires)
        and not (is_noise(op) or is_postselection(op))
        and not getattr(op, "copies", 0)
        for op in ops
        if not isinstance(op, _IDLE)
    )


def overlaps(ops: Sequence[Any], measurement: FidelityMP) -> list[bool]:
    """For each target, whether its fidelity with the body `ops` is measured as one overlap.

    A degree asks for the long circuit, whatever the states.
    """
    layout = measurement.layout
    if layout.accuracy.degree is not None or layout.accuracy.chosen is not None:
        return [False] * len(layout.targets)
    pure = [is_pure_target(target, layout.system) for target in layout.targets]
    if not all(pure) and is_pure_body(ops, measurement.system_wires):
        return [True] * len(pure)
    return pure


def is_overlap(ops: Sequence[Any], measurement: FidelityMP) -> bool:
    """Whether none of its targets takes the long circuit."""
    return all(overlaps(ops, measurement))


def accuracies(ops: Sequence[Any], measurement: FidelityMP) -> list[Accuracy]:
    """For each target, the accuracy of the circuit that measures it. An overlap has no error."""
    asked = measurement.layout.accuracy
    if asked.exact:
        return [asked] * len(measurement.layout.targets)
    return [Accuracy() if overlap else asked for overlap in overlaps(ops, measurement)]
