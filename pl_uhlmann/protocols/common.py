"""What the protocols share: building their templates, running them, and reporting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._report import readable, summary
from pl_uhlmann.circuits.routine import Block, Routine, Step, without_gradient
from pl_uhlmann.devices.backend import Backend, require_vectors
from pl_uhlmann.math import fidelity
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels, read_work_wires
from pl_uhlmann.templates.sequence import Staged, Transform
from pl_uhlmann.templates.uhlmann import Certified, UhlmannTransform


def transform_between(
    source: GivenState, target: GivenState, system: int, **options: Any
) -> Transform:
    """`UhlmannTransform` on all but the first `system` wires of two states."""
    with qml.QueuingManager.stop_recording():
        wires = range(system), range(system, source.width)
        return UhlmannTransform(source, target, *wires, **options).routine


class ProtocolTemplate(Certified):
    """The user's wires are the first of the routine's, and work wires are the rest."""

    def __init__(self, routine: Transform | Staged, wires: Labels, work_wires: Any) -> None:
        work = read_work_wires(work_wires, routine.size - len(wires), wires)
        super().__init__(routine, wires + work)


@dataclass(frozen=True)
class ProtocolResult:
    """What a protocol reached, and what it cost.

    Attributes:
        fidelity: The fidelity of the final state with the ideal one.
        decoupling_fidelity: What an exact Uhlmann transformation would guarantee.
        bound: What this circuit guarantees: `decoupling_fidelity` less its certified error.
        degree: The degree of the sign polynomial, or None for `delta=0`.
        queries: The runs of the states' circuits or their inverses, each with one dilation.
        copies: The copies of the state, or the uses of the channel.
        qubits: The wires of the receiver's circuit.
    """

    fidelity: float
    decoupling_fidelity: float
    bound: float
    degree: int | None
    queries: int | None
    copies: int
    qubits: int

    def __str__(self) -> str:
        rows = {
            "fidelity": f"{self.fidelity:.4f}",
            "decoupling fidelity": f"{self.decoupling_fidelity:.4f}",
            "certified bound": f"{self.bound:.4f}",
        }
        counts = {name: getattr(self, name) for name in ("degree", "queries", "copies", "qubits")}
        return summary("Protocol result", rows | {k: readable(n) for k, n in counts.items() if n})


def run_protocol(
    source: Routine, target: Routine, system: int, receiver: Certified, check: Sequence[Step]
) -> ProtocolResult:
    """Prepares the source, applies `receiver`, and finds how often `check` then returns |0…0⟩.

    The receiver is on the wires of the source that follow the system's.
    """
    source, target = without_gradient((source, target))
    require_vectors(source.size, 5)
    wires = range(source.size)
    checked = sorted({wire for step in check for wire in step.wires})
    renamed = {wire: k for k, wire in enumerate(checked)}
    last = without_gradient(Block(len(checked), tuple(step.on(renamed) for step in check)))
    ops = [Subcircuit(source, wires), receiver, Subcircuit(last, checked)]
    device = qml.device("uhlmann.mixed" if receiver.copies else "uhlmann.qubit")
    tape = qml.tape.QuantumScript(ops, [qml.probs(checked)])
    (outcomes,) = qml.execute([tape], device, diff_method=None)

    backend = Backend("lightning.qubit", np.random.default_rng())
    kets = backend.prepared(source), backend.prepared(target)
    ideal = float(fidelity(*kets, system_dim=2**system))
    return ProtocolResult(
        fidelity=min(1.0, float(outcomes[0])),
        decoupling_fidelity=ideal,
        bound=max(0.0, ideal - receiver.error_bound),
        degree=receiver.degree,
        queries=receiver.queries,
        copies=receiver.copies,
        qubits=len(receiver.wires),
    )
