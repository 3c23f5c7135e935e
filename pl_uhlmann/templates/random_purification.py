"""Random purification of a few copies, as a PennyLane channel."""

from collections.abc import Sequence

import pennylane as qml

from pl_uhlmann.closed_forms.haar_average import random_purification_kraus
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import WiresLike


def random_purification(
    system_wires: Sequence[WiresLike], purifying_wires: Sequence[WiresLike]
) -> qml.QubitChannel:
    """Turns n copies of any mixed state into n copies of one Haar-random purification of it.

    This is the channel itself, on a few copies, for mixed-state devices.

    Args:
        system_wires: One register for each copy, as in `[[0], [1]]`.
        purifying_wires: One register in |0…0⟩ for each copy, none smaller than a copy.

    >>> pu.random_purification([[0], [1]], [[2], [3]]).wires
    Wires([0, 1, 2, 3])
    """
    sides = {"system_wires": system_wires, "purifying_wires": purifying_wires}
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
    kraus = random_purification_kraus(2 ** min(sizes[0]), 2 ** min(sizes[1]), count)
    return qml.QubitChannel(kraus, [wire for register in registers for wire in register])
