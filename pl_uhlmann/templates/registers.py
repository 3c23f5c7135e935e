"""Checking the user's wires, and choosing work wires."""

import itertools
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.wires import Wires

from pl_uhlmann._internals.workflow import queued_wires
from pl_uhlmann._warnings import warn
from pl_uhlmann.typing import WiresLike

Labels = tuple[Hashable, ...]


def read_registers(*, may_be_empty: Iterable[str] = (), **registers: Any) -> list[Labels]:
    """Each register as a tuple of labels, all distinct."""
    owner: dict[Hashable, str] = {}
    result = []
    for name, given in registers.items():
        if isinstance(given, (float, np.floating)) and not given.is_integer():
            warn(
                f"{name} is the number {given}, and is read as the label of a wire. Give an option "
                f"by its name, as in delta={given}, and such a label in a list."
            )
        try:
            is_distinct = type(given) is range or (type(given) is tuple and not given)
            labels = tuple(given) if is_distinct else Wires(given).labels
        except (qml.exceptions.WireError, TypeError) as error:
            raise ValueError(f"{name} must be distinct wire labels, got {given!r}.") from error
        if not labels and name not in may_be_empty:
            raise ValueError(f"{name} is empty. Give at least one wire.")
        for label in labels:
            if owner.setdefault(label, name) != name:
                raise ValueError(
                    f"{owner[label]} and {name} overlap on wire {label!r}. Give each its own wires."
                )
        result.append(labels)
    return result


def read_parties(system_wires: WiresLike, purifying_wires: WiresLike) -> list[Labels]:
    return read_registers(
        system_wires=system_wires, purifying_wires=purifying_wires, may_be_empty=["purifying_wires"]
    )


def count_given(work_wires: WiresLike) -> int:
    if work_wires is None:
        return 0
    return len(read_registers(work_wires=work_wires, may_be_empty=["work_wires"])[0])


def read_work_wires(
    work_wires: WiresLike, needed: int, taken: Labels, last: bool = False
) -> Labels:
    """The first `needed` of the user's work wires, or labels that nothing else uses.

    Numbers are only safe if this is the `last` operation, since a later gate might use them.
    """
    if work_wires is not None:
        given, _ = read_registers(
            work_wires=work_wires, may_be_empty=["work_wires"], **{"the other wires": taken}
        )
        if len(given) < needed:
            raise ValueError(
                f"work_wires has {len(given)} wires, and this circuit needs {needed}. Add wires, "
                "or leave work_wires=None to have them chosen."
            )
        return given[:needed]
    used = queued_wires().union(taken)
    numbered = last and all(isinstance(wire, numbers.Integral) for wire in taken)
    candidates = (k if numbered else f"work{k}" for k in itertools.count())
    return tuple(itertools.islice((wire for wire in candidates if wire not in used), needed))


def further_wires(
    taken: Labels, needed: int, given: Labels | None, free: Sequence[Hashable] | None
) -> Labels:
    if given is None and free is not None:
        given = tuple(wire for wire in free if wire not in taken)
        if len(given) < needed:
            raise qml.exceptions.WireError(
                f"The device has {len(free)} wires, and the circuit of pu.fidelity needs "
                f"{len(taken) + needed}. Make the device with more wires."
            )
    return read_work_wires(given, needed, taken, last=True)
