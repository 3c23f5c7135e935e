"""Whether `uhlmann.qubit` should simulate a tape itself, or hand it to its backend."""

import pennylane as qml
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES
from pl_uhlmann.circuits.routine import Block, Routine, children
from pl_uhlmann.math.arrays import is_traced, is_traced_twice, namespace
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.templates.base import plan_of
from pl_uhlmann.templates.sequence import Staged, Transform

# From benchmarks/methods.py: the most wires at which backpropagation is the faster.
_FASTER_UP_TO = {"jax.numpy": 18}
OWN_UP_TO = 14
_MOST_STORED = 2**31  # bytes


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


def is_small(tape: QuantumScript) -> bool:
    data = tape.data
    width = max([len(tape.wires), *(m.layout.targets[0].width for m in fidelities(tape))])
    if width <= 8:
        return True
    traced = [param for param in data if is_traced(param)]
    angles = sum(int(qml.math.size(param)) for param in traced)  # the batch counts among them
    fast = width <= _FASTER_UP_TO.get(namespace(*traced).__name__, OWN_UP_TO)
    return fast and 2 * angles * COMPLEX_BYTES * 2**width <= _MOST_STORED


def needs_backpropagation(tape: QuantumScript) -> bool:
    """Whether a derivative is being taken that the adjoint method cannot give."""
    data = tape.data
    states = any(isinstance(m, StateMP) for m in tape.measurements) and any(map(is_traced, data))
    forwards = (is_traced(p) and not getattr(p, "requires_grad", True) for p in data)  # in torch
    return states or any(forwards) or any(map(is_traced_twice, data))
