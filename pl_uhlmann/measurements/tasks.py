"""Reading a tape into the task that the engines take."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import wires_of_tape
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.engines.task import Context, Method, Pairing, Preparation, Task
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.pure_states import accuracies


def task_of(
    tape: QuantumScript, context: Context, method: Method | None = None, **options: Any
) -> Task:
    """The body, and then each target of each fidelity. `options` are those of `Task`."""
    wires, measured = wires_of_tape(tape), fidelities(tape)
    sites = context.sites(wires, wires)
    if measured:  # its gradient has the wires in this order, and may then reuse its vectors
        wires = tuple(dict.fromkeys([*measured[0].wires.labels, *wires]))
    trainable = frozenset(trainable_gates(tape) if method == "adjoint" else ())
    places = tuple(sites[wire] for wire in wires)
    states = [Preparation(tape.operations, wires, tuple(measured_wires(tape)), places, trainable)]
    pairings = []
    for fidelity in measured:
        comparison, places = fidelity.comparison, tuple(sites[wire] for wire in fidelity.wires)
        purified = comparison.accuracy.envelope and not comparison.accuracy.exact
        wanted = zip(comparison.targets, accuracies(tape.operations, fidelity), strict=True)
        for k, (target, accuracy) in enumerate(wanted):
            if isinstance(target, Oracle):
                routine, entry = target.preparation, k if comparison.listed else None
                states.append(Preparation.of_routine(routine, comparison.system, places, purified))
                pairings.append(Pairing(fidelity.system_wires, accuracy, entry))
    fixed_degree = any(m.layout.accuracy.degree or m.layout.accuracy.chosen for m in measured)
    return Task(
        states,
        method,
        "spectrum" if fixed_degree else "fidelity",
        pairings,
        measurements=[m for m in tape.measurements if not isinstance(m, FidelityMP)],
        shots=tuple(tape.shots),
        whole_state=any(type(m) is StateMP for m in tape.measurements),
        gradient_follows=bool(tape.trainable_params),
        fingerprint=partial(fingerprint, tape),
        options=options,
    )


def fingerprint(tape: QuantumScript) -> Hashable:
    """Of the body and the first fidelity, with every digit of the body's numbers.

    An operation's own hash rounds its numbers, and skips the middle of a long array.
    """
    numbers = (hash(np.asarray(p).tobytes()) for op in tape.operations for p in op.data)
    return *map(hash, [*tape.operations, fidelities(tape)[0]]), *numbers


def trainable_gates(tape: QuantumScript) -> list[int]:
    """The `id` of the gate that each trainable parameter belongs to."""
    return [id(tape.par_info[k]["op"]) for k in tape.trainable_params]


def measured_wires(tape: QuantumScript) -> list[Any]:
    """The wires whose state the measurements depend on."""
    each = (m.system_wires if isinstance(m, FidelityMP) else m.wires for m in tape.measurements)
    return list(dict.fromkeys(wire for wires in each for wire in wires))
