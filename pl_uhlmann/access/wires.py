"""Which wires users' circuits touch."""

import reprlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.matrix_product import GivenMPS, along_chain


def used_wires(ops: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(wire for op in ops for wire in op.wires))


def touched_wires(ops: Sequence[Any]) -> tuple[Hashable, ...]:
    return tuple(along_chain(used_wires(ops)))


def warn_of_idle_wires(
    system: Sequence[Hashable],
    circuits: Iterable[Sequence[Any]],
    all_circuits: bool,
    suspects: Iterable[Sequence[Any]] = (),
    name: str = "system_wires",
) -> None:
    """A mistyped label names a wire in |0⟩, on which any two circuits agree.

    An array or an MPS touches every wire, so some are idle only if the states are `all_circuits`.
    Each of the `suspects` must touch the system, which the target of a swap test would not.
    """
    ops = [op for circuit in circuits for op in circuit]
    touched = set(touched_wires(ops))
    plain = (own for own in suspects if not any(isinstance(op, GivenMPS) for op in own))
    apart = [own for own in map(touched_wires, plain) if own and set(own).isdisjoint(system)]
    idle = [wire for wire in system if wire not in touched]
    if idle and all_circuits and not any(isinstance(op, GivenMPS) for op in ops):
        cause, used = f"has {reprlib.repr(idle)}, which no state touches", touched_wires(ops)
    elif apart:
        cause, used = f"is {list(system)}, and one state's circuit touches none of those", apart[0]
    else:
        return
    warn(
        f"{name} {cause}, so that part of the state is |0⟩. The gates are on {list(used)}. "
        "Check the labels and their types, or apply qml.Identity to a wire that should be idle."
    )
