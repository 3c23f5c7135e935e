"""When a purified MPS is the better way to a task than the other engines'."""

import itertools
from collections import Counter

import pennylane as qml

from pl_uhlmann.circuits.matrices import Amplitudes, Purified
from pl_uhlmann.circuits.matrix_product import MatrixProduct, PurifiedProduct
from pl_uhlmann.circuits.noise import leaves
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.dense.density.engine import needs_density, own_steps, wires_held
from pl_uhlmann.engines.lowering import has_long_templates, runs_in_framework
from pl_uhlmann.engines.task import NARROW, VECTOR_UP_TO, WIDEST_MATRIX, Context, Preparation, Task

_CHEAP_BOND = 8  # up to which a purified MPS takes under a second on a few wires
_LONGEST_VECTOR = 27  # wires
_STATES = Amplitudes, MatrixProduct, PurifiedProduct, Purified, qml.operation.StatePrepBase


def suits_purified_mps(task: Task, context: Context) -> bool:
    tape, states = task.tape, task.preparations
    if context.truncation is None or task.method == "adjoint" or task.postselects:
        return False
    if task.needs == "spectrum" and (tape is None or (context.backend and task.has_small_system)):
        return False
    if tape is not None and has_long_templates(tape.operations) and not runs_in_framework(tape):
        return False
    if task.needs == "bounds":  # without noise, only this engine finds the Uhlmann unitary
        return not (
            any(state.environment for state in states) and _arrays_are_cheaper(task, context)
        )
    # A noise model on the device is applied after the method is chosen, and may add no channel.
    backpropagated = task.method == "backprop" and task.width > VECTOR_UP_TO
    if context.backend is not None and not (task.is_noisy or backpropagated):
        # A pure MPS is faster, and has a spectrum. It takes only some layouts.
        body, *targets = states
        pure_targets = tape is not None and bool(targets) and all(map(_is_pure, targets))
        return pure_targets and _has_bad_layout(body)
    wide = task.width > NARROW and any(wires_held(state) > NARROW for state in states)
    return wide and not _arrays_are_cheaper(task, context)


def _arrays_are_cheaper(task: Task, context: Context) -> bool:
    """Whether whole vectors or matrices fit, and the circuits are too deep for an MPS.

    A purifying leg grows as the bond squared, and noise lets the bond grow without end. So a gate
    costs the bond to the sixth power, and a matrix of side 2ⁿ costs 8ⁿ to decompose.
    """
    states = task.preparations
    if max(len(state.kept) for state in states) > _LONGEST_VECTOR:
        return False
    densities = list(map(needs_density, states))
    sizes = zip(states, densities, strict=True)
    qubits = max(2 * wires_held(state) if dense else len(state.wires) for state, dense in sizes)
    bond = max(map(_largest_bond, states))
    if context.truncation is not None and qubits > 2 * (WIDEST_MATRIX - 2):
        bond = min(bond, context.truncation.max_bond or bond)  # which spares the user minutes
    most, weight = (2 * WIDEST_MATRIX, 4) if any(densities) else (_LONGEST_VECTOR, 64)
    return qubits <= most and bond > _CHEAP_BOND and weight * bond**4 >= 2**qubits


def _largest_bond(state: Preparation) -> int:
    """If each gate on two wires doubled the bonds that it crosses. A given state does not count."""
    sites, crossings = dict(zip(state.wires, state.sites, strict=False)), Counter[int]()
    for step in own_steps(state):
        if len(step.wires) > 1 and not isinstance(getattr(step, "routine", step), _STATES):
            own = [sites[wire] for wire in step.wires]
            # A wider step stands for several gates.
            crossings.update(dict.fromkeys(range(min(own), max(own)), 2 * len(own) - 3))
    return 2 ** max(crossings.values(), default=0)


def _is_pure(preparation: Preparation) -> bool:
    """Whether a routine acts on its kept wires alone."""
    source = preparation.source
    steps = leaves(source) if isinstance(source, Routine) else source
    return {wire for step in steps for wire in step.wires} <= set(preparation.kept)


def _has_bad_layout(body: Preparation) -> bool:
    """Many cuts, or many gates across one bond from system wires to purifying ones."""
    if len(body.wires) <= VECTOR_UP_TO:
        return False
    sites, kept = dict(zip(body.wires, body.sites, strict=True)), set(body.kept)
    marks = [wire in kept for wire in sorted(sites, key=sites.__getitem__)]
    spans = {
        (min(own), max(own))
        for op in body.operations
        if 0 < len(kept.intersection(op.wires)) < len(own := [sites[w] for w in op.wires])
    }
    ends = min(len({span[side] for span in spans}) for side in (0, 1))
    return ends > 10 or sum(a != b for a, b in itertools.pairwise(marks)) > 20
