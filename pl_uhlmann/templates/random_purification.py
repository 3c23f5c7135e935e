"""Random purification of copies of a state: in gates for a qubit, and as a channel for any."""

from collections.abc import Sequence

import pennylane as qml

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann.circuits.random_purification import SchurPurification, purification_gates
from pl_uhlmann.circuits.routine import MAX_GATES
from pl_uhlmann.closed_forms.haar_average import random_purification_kraus
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import Labels, read_registers, read_work_wires
from pl_uhlmann.typing import WiresLike


def random_purification(
    system_wires: Sequence[WiresLike], purifying_wires: Sequence[WiresLike]
) -> qml.QubitChannel:
    """Turns n copies of any mixed state into n copies of one Haar-random purification of it.

    This is the channel itself, on a few copies, for mixed-state devices. `RandomPurification` has
    gates for copies of a qubit.

    Args:
        system_wires: One register for each copy, as in `[[0], [1]]`.
        purifying_wires: One register in |0…0⟩ for each copy, none smaller than a copy.

    Returns:
        The channel, as an operation on all the registers.

    >>> pu.random_purification([[0], [1]], [[2], [3]]).wires
    Wires([0, 1, 2, 3])
    """
    wires, system, purifying = _read(system_wires, purifying_wires)
    count = len(wires) // (system + purifying)
    return qml.QubitChannel(random_purification_kraus(2**system, 2**purifying, count), wires)


class RandomPurification(Template):
    """`random_purification` in gates and resets, for any number of copies of a one-qubit state.

    For n copies it takes about 3 log₂ n work wires, and on the order of n³ gates. For its
    resets, a simulator of state vectors needs shots or `mcm_method="tree-traversal"`.

    Args:
        system_wires: One wire for each copy, as in `[0, 1]` or `[[0], [1]]`.
        purifying_wires: One wire in |0⟩ for each copy.
        work_wires: Wires in |0⟩ for its three counters, which end in |0⟩ again.

    >>> len(pu.RandomPurification([0, 1], [2, 3]).wires)
    9
    """

    def __init__(
        self,
        system_wires: Sequence[WiresLike],
        purifying_wires: Sequence[WiresLike],
        work_wires: WiresLike | None = None,
    ) -> None:
        wires, system, purifying = _read(system_wires, purifying_wires)
        if purifying > 1:
            raise ValueError(
                f"Each copy has {system} of system_wires and {purifying} of purifying_wires, and "
                "there are gates for one of each only. Use the channel pu.random_purification."
            )
        routine = SchurPurification(len(wires) // 2)
        if (gates := purification_gates(routine.copies)) > MAX_GATES:
            raise TooLargeError(
                f"{routine.copies} copies take {gates:,} two-qubit gates, and at most "
                f"{MAX_GATES:,} are built. Give fewer system_wires."
            )
        work = read_work_wires(work_wires, routine.size - len(wires), wires)
        super().__init__(routine, wires + work)


def _read(
    system_wires: Sequence[WiresLike], purifying_wires: Sequence[WiresLike]
) -> tuple[Labels, int, int]:
    """All wires, and the sizes of one copy and of its purifying register."""
    sides = {"system_wires": system_wires, "purifying_wires": purifying_wires}
    for name, side in sides.items():
        if not hasattr(side, "__len__"):
            raise ValueError(f"{name} must be a list with one register a copy, got {side!r}.")
    named = {f"{name}[{k}]": w for name, side in sides.items() for k, w in enumerate(side)}
    registers = read_registers(may_be_empty=(), **named)
    count = len(system_wires)
    sizes = [{len(r) for r in registers[:count]}, {len(r) for r in registers[count:]}]
    if (
        len(registers) != 2 * count
        or any(len(s) != 1 for s in sizes)
        or min(sizes[1]) < min(sizes[0])
    ):
        raise ValueError(
            "system_wires and purifying_wires must hold one register for each copy, all of one "
            "size on each side, and the purifying ones at least as large."
        )
    return tuple(wire for register in registers for wire in register), min(sizes[0]), min(sizes[1])
