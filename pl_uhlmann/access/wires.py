"""Which wires users' circuits touch."""

import itertools
import reprlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.matrix_product import GivenMPS, along_chain


def _each_wire(ops: Sequence[Any]) -> Iterator[Hashable]:
    return itertools.chain.from_iterable(map(wires_of, ops))


def used_wires(ops: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(_each_wire(ops)))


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
    compared = set(system)
    apart = (own for own in suspects if compared.isdisjoint(_each_wire(own)) and not _has_mps(own))
    if all_circuits and (idle := _untouched(system, ops)) and not _has_mps(ops):
        cause, used = f"has {reprlib.repr(idle)}, which no state touches", touched_wires(ops)
    elif used := next(filter(None, map(touched_wires, apart)), ()):
        cause = f"is {list(system)}, and one state's circuit touches none of those"
    else:
        return
    warn(
        f"{name} {cause}, so that part of the state is |0⟩. The gates are on {list(used)}. "
        "Check the labels and their types, or apply qml.Identity to a wire that should be idle."
    )


def _untouched(wires: Sequence[Hashable], ops: Sequence[Any]) -> list[Hashable]:
    left = dict.fromkeys(wires)
    for wire in _each_wire(ops):
        left.pop(wire, None)
        if not left:
            break
    return list(left)


def _has_mps(ops: Sequence[Any]) -> bool:
    return any(isinstance(op, GivenMPS) for op in ops)
