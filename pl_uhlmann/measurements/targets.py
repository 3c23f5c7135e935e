"""Reading the target of a fidelity, and the wires that go with it."""

from collections.abc import Iterable, Sequence
from typing import Any

from pennylane.tape import QuantumScript

from pl_uhlmann.access.channels import touched_wires
from pl_uhlmann.access.models import Oracle, Sampler, widened
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    comparable,
    read_access,
    read_array_state,
    read_circuit,
    read_mps_routine,
    refuse_batches,
    unwrapped,
)
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.record import is_circuit, listed, withdraw
from pl_uhlmann.math.readers.mps import is_mps
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels


def is_list_of_targets(target: Any) -> bool:
    """A list of operators is one circuit, and a list of arrays is one array."""
    return (
        isinstance(target, (list, tuple))
        and not is_circuit(target)
        and any(
            is_circuit(item) or is_mps(item) or isinstance(item, (Copies, MixedCopies))
            for item in target
        )
    )


def withdraw_targets(target: Any) -> None:
    for item in target if is_list_of_targets(target) else [target]:
        withdraw(item)


def read_targets(
    target: Any, body: Sequence[Any], system: Labels, purifying: Labels | None, grow: bool
) -> tuple[tuple[GivenState, ...], Labels]:
    """The targets, all equally wide, and the purifying wires.

    Without `purifying`, those are the other wires in use, and a target may be wider than they are.
    With `grow`, so may one that holds noise.
    """
    many = is_list_of_targets(target)
    given = {f"target[{k}]": item for k, item in enumerate(target)} if many else {"target": target}
    circuits = {
        name: listed(name, unwrapped(item))
        for name, item in given.items()
        if is_circuit(unwrapped(item)) and not isinstance(item, MixedCopies)
    }
    count = None if purifying is None else len(purifying)
    if purifying is None:
        tapes = [QuantumScript(list(ops)) for ops in (body, *circuits.values())]
        purifying = other_wires([*tapes, *filter(is_mps, map(unwrapped, given.values()))], system)
    wires = system + purifying
    given = dict(zip(given, comparable(given, wires), strict=True))

    def read(name: str, item: Any) -> GivenState:
        if isinstance(item, MixedCopies):
            return read_access(name, item, system, range(len(system) if count is None else count))
        if name in circuits:
            routine = read_circuit(name, circuits[name], system, purifying, grow)
        elif is_mps(unwrapped(item)):
            routine = read_mps_routine(name, unwrapped(item), system, purifying)
        else:
            routine = read_array_state(name, unwrapped(item), len(system), count)
        if isinstance(item, Copies):
            return Sampler(Copy(routine, routine.size))
        return Oracle(routine, routine.size)

    states = tuple(read(name, item) for name, item in given.items())
    if many:
        refuse_batches("The items of target", states)
    if len({isinstance(state, Oracle) for state in states}) > 1:
        raise ValueError("target mixes copies with other states. Measure each kind by itself.")
    width = max(len(wires), *(state.width for state in states))
    return tuple(widened(state, width) for state in states), purifying


def other_wires(states: Iterable[Any], system: Labels) -> Labels:
    """The wires beside the system's that these tapes act on, or that these MPS have sites for."""
    states = list(states)
    ops = [op for tape in states if isinstance(tape, QuantumScript) for op in tape.circuit]
    own = set(system)
    others = tuple(wire for wire in touched_wires(ops) if wire not in own)
    sites = range(max((state.L for state in states if is_mps(state)), default=0))
    if len(sites) > len(system) and all(wire in sites for wire in system + others):
        others += tuple(sorted(set(sites).difference(system, others)))
    return others
