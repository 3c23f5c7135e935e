"""What a state would cost each kind of engine, worked out from the shape of its circuit alone."""

import itertools
from collections import Counter

import pennylane as qml

from pl_uhlmann.circuits.matrices import Amplitudes, Purified
from pl_uhlmann.circuits.matrix_product import MatrixProduct, PurifiedProduct
from pl_uhlmann.circuits.noise import environment_size
from pl_uhlmann.engines.dense.density.state import most_wires_held
from pl_uhlmann.engines.task import Preparation, routine_in

_STATES = Amplitudes, MatrixProduct, PurifiedProduct, Purified, qml.operation.StatePrepBase


def wires_held(state: Preparation) -> int:
    """The most that its density matrix would have at a time."""
    return max(len(state.kept), most_wires_held(state.operations, state.kept))


def dilated_width(state: Preparation) -> int:
    """The wires of its state vector, with the environment of its noise."""
    if any(isinstance(op, qml.QubitDensityMatrix) for op in state.operations):
        return len(state.dilated.wires)  # which depends on that matrix's rank
    needed = sum(map(environment_size, state.operations))
    return len(state.wires) + max(0, needed - len(state.idle_environment))


def largest_bond(state: Preparation) -> int:
    """If each gate on two wires doubled the bonds that it crosses. A given state does not count."""
    sites, crossings = dict(zip(state.wires, state.sites, strict=False)), Counter[int]()
    for op in state.operations:
        if len(op.wires) > 1 and not isinstance(routine_in(op) or op, _STATES):
            where = [sites[wire] for wire in op.wires]
            # A wider step stands for several gates.
            crossings.update(dict.fromkeys(range(min(where), max(where)), 2 * len(where) - 3))
    return 2 ** max(crossings.values(), default=0)


def cuts(state: Preparation) -> int:
    """How often a kept wire and a traced one are neighbours on the chain."""
    sites, kept = dict(zip(state.wires, state.sites, strict=False)), set(state.kept)
    marks = [wire in kept for wire in sorted(sites, key=sites.__getitem__)]
    return sum(left != right for left, right in itertools.pairwise(marks))


def links_across(state: Preparation) -> int:
    """How many gates join kept wires to traced ones. Those that share an end count as one."""
    sites, kept = dict(zip(state.wires, state.sites, strict=False)), set(state.kept)
    spans = set()
    for op in state.operations:
        if 0 < len(kept.intersection(op.wires)) < len(op.wires):
            where = [sites[wire] for wire in op.wires]
            spans.add((min(where), max(where)))
    return min(len({left for left, _ in spans}), len({right for _, right in spans}))
