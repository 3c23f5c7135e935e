"""Reading the target of a fidelity, and the wires that go with it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from pl_uhlmann.access.models import Oracle, Sampler, widened
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    circuits_among,
    read_access,
    read_array_state,
    read_circuit,
    reconcile_subsystem_order,
    refuse_batches,
    unwrapped,
)
from pl_uhlmann.access.wires import touched_wires, warn_of_idle_wires
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.gates import any_of_kind
from pl_uhlmann.circuits.listing import is_circuit, withdraw
from pl_uhlmann.circuits.matrix_product import GivenMPS
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.measurements.constant_targets import read_once
from pl_uhlmann.readers.mps import is_mps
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
    target: Any,
    body: Sequence[Any],
    system: Labels,
    purifying: Labels | None,
    grow: bool,
    queued: bool,
) -> tuple[tuple[GivenState, ...], Labels]:
    """The targets, all equally wide, and the purifying wires.

    Without `purifying`, those are the other wires in use, and a target may be wider than they are.
    With `grow`, so may one that holds noise. `queued` says that the `body` is known.
    """
    many = is_list_of_targets(target)
    given = {f"target[{k}]": item for k, item in enumerate(target)} if many else {"target": target}
    pure = {name: unwrapped(s) for name, s in given.items() if not isinstance(s, MixedCopies)}
    circuits = circuits_among(pure)
    count = None if purifying is None else len(purifying)
    if purifying is None:
        purifying = other_wires([body, *circuits.values()], system)
    if queued:
        every = [body, *circuits.values()]
        # Gates on purifying wires that the user has named are meant.
        suspects = every if count is None else [body]
        warn_of_idle_wires(system, every, len(circuits) == len(given), suspects)
    wires = system + purifying
    # The body is there for the arrays that it holds, which may be in another toolkit's order.
    given = reconcile_subsystem_order({**given, "the QNode's body": list(body)}, wires)
    del given["the QNode's body"]

    def read(name: str, item: Any) -> GivenState:
        if isinstance(item, MixedCopies):
            return read_access(name, item, system, range(len(system) if count is None else count))
        reader: Callable[..., Routine]
        how: tuple[Any, ...]
        if name in circuits:
            state, reader, how = circuits[name], read_circuit, (system, purifying, grow)
        else:
            state, reader, how = unwrapped(item), read_array_state, (len(system), count)
        routine = read_once(state, len(wires), (name, *how), partial(reader, name, state, *how))
        if isinstance(item, Copies):
            return Sampler(Copy(routine, routine.size))
        return Oracle(routine, routine.size)

    states = tuple(read(name, item) for name, item in given.items())
    if many:
        refuse_batches("an item of target", states)
    if len({isinstance(state, Oracle) for state in states}) > 1:
        raise ValueError(
            "target mixes copies with other states. Return one pu.fidelity for each kind."
        )
    width = max(len(wires), *(state.width for state in states))
    return tuple(widened(state, width) for state in states), purifying


def other_wires(circuits: Iterable[Sequence[Any]], system: Labels) -> Labels:
    """The wires beside the system's that these circuits act on, or that an MPS has sites for."""
    ops = [op for circuit in circuits for op in circuit]
    others = tuple(itertools.filterfalse(set(system).__contains__, touched_wires(ops)))
    if not any_of_kind(ops, GivenMPS):
        return others
    sites = range(max(op.state.L for op in ops if isinstance(op, GivenMPS)))
    if len(sites) > len(system) and all(wire in sites for wire in system + others):
        others += tuple(sorted(set(sites).difference(system, others)))
    return others
