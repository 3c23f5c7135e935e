"""What a task would cost each kind of engine, worked out from the shape of its circuits alone.

Times are in seconds on two cores, and good to a factor of about three.
"""

import itertools
from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple

import pennylane as qml

from pl_uhlmann._checks import (
    COMPLEX_BYTES,
    SECONDS_PER_DECOMPOSITION,
    SECONDS_PER_PRODUCT,
    available_memory,
)
from pl_uhlmann.circuits.matrices import Amplitudes, Purified
from pl_uhlmann.circuits.matrix_product import MatrixProduct, PurifiedProduct
from pl_uhlmann.circuits.noise import environment_size
from pl_uhlmann.engines.dense.density.state import density_network, most_wires_held
from pl_uhlmann.engines.dense.statevector.state import vector_network
from pl_uhlmann.engines.lowering import exchange_in, is_transform, simple_steps
from pl_uhlmann.engines.memory import WORKING_COPIES
from pl_uhlmann.engines.task import Preparation, Task, routine_in
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.linalg.factored_fidelity import comparison_seconds
from pl_uhlmann.templates.base import plan_of

_STATES = Amplitudes, MatrixProduct, PurifiedProduct, Purified, qml.operation.StatePrepBase
_MOST_WIRES = 64  # past which no estimate matters, and a float could overflow
_QUICK = 2**20  # entries of a state, below which a count of its gates is estimate enough
_SECONDS_PER_ENTRY = 1.5e-9  # for one gate, applied by itself
_SECONDS_PER_BOND = 4e-6  # for a chain, times its largest bond to the fourth power
_BOTH_MIXED = 20  # times longer, for the search between two mixed chains


class Cost(NamedTuple):
    seconds: float
    bytes: int


def wires_held(state: Preparation) -> int:
    """The most that its density matrix would have at a time."""
    return max(len(state.kept), most_wires_held(state.operations, state.kept))


def wires_held_by_formulas(state: Preparation) -> int:
    """`wires_held`, if a transformation leaves out the work wires that nothing later needs."""
    needed, steps = set(state.kept), []
    for op in reversed(state.operations):
        wires = op.wires.labels
        if is_transform(op):
            exchange = plan_of(op).exchange
            work = wires[exchange.purifying :]
            wires = wires[: exchange.purifying + (1 if needed.isdisjoint(work) else exchange.width)]
        needed.update(wires)
        steps.append(SimpleNamespace(wires=qml.wires.Wires(wires)))
    return max(len(state.kept), most_wires_held(steps[::-1], state.kept))


def dilated_width(state: Preparation) -> int:
    """The wires of its state vector, with the environment of its noise."""
    if any(isinstance(op, qml.QubitDensityMatrix) for op in state.operations):
        return len(state.dilated.wires)  # which depends on that matrix's rank
    needed = sum(map(environment_size, state.operations))
    return len(state.wires) + max(0, needed - len(state.idle_environment))


def largest_bond(state: Preparation) -> int:
    """If each gate on two wires doubled the bonds that it crosses. A given state does not count."""
    sites, crossings = state.site_of, Counter[int]()
    for op in state.operations:
        if len(op.wires) > 1 and not isinstance(routine_in(op) or op, _STATES):
            where = [sites[wire] for wire in op.wires]
            # A wider step stands for several gates.
            crossings.update(dict.fromkeys(range(min(where), max(where)), 2 * len(where) - 3))
    return 2 ** max(crossings.values(), default=0)


def of_array(state: Preparation) -> Cost:
    """Simulating the state in its `form`, in the user's framework."""
    if state.given is not None:
        return Cost(0.0, 0)
    if state.form == "formulas":
        return _of_transformations(state)
    dense = state.form == "density"
    entries = state.batch * (4 ** wires_held(state) if dense else 2 ** wires_in_use(state))
    result = state.batch * 4 ** len(state.kept) if dense else entries
    needed = WORKING_COPIES * COMPLEX_BYTES * result
    if entries < _QUICK or needed > available_memory():
        return Cost(_SECONDS_PER_ENTRY * min(entries, _QUICK) * len(state.operations), needed)
    # A shallow circuit is mostly contracted on small tensors, so only its own order tells.
    ops = state.operations if dense else state.dilated.operations
    if (network := (density_network(ops, state.kept) if dense else vector_network(ops))) is None:
        return Cost(0.0, needed)
    passes = 3 if any(is_traced(number) for op in ops for number in op.data) else 1
    seconds = SECONDS_PER_PRODUCT * passes * state.batch * network.multiplications
    return Cost(seconds, max(needed, network.working_bytes(state.batch)))


def _of_transformations(state: Preparation) -> Cost:
    """Those outweigh all else in a circuit of closed forms, whose other steps guard their memory.

    One from circuits takes an SVD on its purifying wires and four products with the density matrix.
    One from copies takes five products for each reflection.
    """
    ops, seconds, most = state.operations, 0.0, 0
    for k, op in enumerate(ops):
        if (exchange := exchange_in(op)) is None:
            continue
        before, after = ({w for o in own for w in o.wires} for own in (ops[:k], ops[k + 1 :]))
        bystanders = (before & after.union(state.kept)).difference(op.wires)
        held = len(bystanders) + exchange.purifying
        side, entries = 2 ** min(_MOST_WIRES, exchange.purifying), 4 ** min(_MOST_WIRES, held)
        products = 5 * exchange.polynomial.degree if op.copies and exchange.polynomial else 4
        seconds += SECONDS_PER_PRODUCT * products * side * entries
        seconds += SECONDS_PER_DECOMPOSITION * side**3
        most = max(most, entries)
    return Cost(seconds, WORKING_COPIES * COMPLEX_BYTES * most)


def wires_in_use(state: Preparation) -> int:
    """`dilated_width`, less the idle wires that a vector of ours leaves out."""
    used = {wire for op in state.operations for wire in op.wires}.union(state.kept)
    return len(used) + dilated_width(state) - len(state.wires) + len(state.idle_environment)


def on_backend(state: Preparation) -> float:
    """The seconds of a state vector on Lightning, which fuses the gates on one wire."""
    if state.given is not None or (entries := 2 ** dilated_width(state)) < _QUICK:
        return 0.0
    steps = simple_steps(state.dilated.operations)
    return _SECONDS_PER_ENTRY * entries * 2 * sum(len(op.wires) > 1 for op in steps)


def of_comparison(rho: Preparation, sigma: Preparation) -> float:
    """The seconds from two arrays to F. A vector is a factor with a column for each other state."""
    system, columns = len(sigma.kept), []
    for state in rho, sigma:
        if state.form == "vector" and not isinstance(state.given, Purified):
            columns.append(2 ** min(_MOST_WIRES, max(0, wires_in_use(state) - system)))
    batch = max(rho.batch, sigma.batch)
    return batch * comparison_seconds(2 ** min(_MOST_WIRES, system), columns)


def of_arrays(task: Task) -> float:
    """The seconds of the first state, of one target if there is any, and of comparing those two."""
    first, seconds = task.preparations[0], of_array(task.preparations[0]).seconds
    for target in task.targets[:1]:
        seconds += of_array(target).seconds + of_comparison(first, target)
    return seconds


def of_chains(bond: int, both_mixed: bool) -> float:
    """The seconds of two MPS with this largest bond, less those that any circuit takes."""
    return _SECONDS_PER_BOND * min(bond, 2**_MOST_WIRES) ** 4 * (_BOTH_MIXED if both_mixed else 1)


def cuts(state: Preparation) -> int:
    """How often a kept wire and a traced one are neighbours on the chain."""
    sites, kept = state.site_of, set(state.kept)
    marks = [wire in kept for wire in sorted(sites, key=sites.__getitem__)]
    return sum(left != right for left, right in itertools.pairwise(marks))


def links_across(state: Preparation) -> int:
    """How many gates join kept wires to traced ones. Those that share an end count as one."""
    sites, kept = state.site_of, set(state.kept)
    spans = set()
    for op in state.operations:
        if 0 < len(kept.intersection(op.wires)) < len(op.wires):
            where = [sites[wire] for wire in op.wires]
            spans.add((min(where), max(where)))
    return min(len({left for left, _ in spans}), len({right for _, right in spans}))
