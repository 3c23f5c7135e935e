"""A fidelity whose transformation is a unitary that the user gives."""

from typing import Any

import pennylane as qml

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.access.states import refuse_batches
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Block, Routine
from pl_uhlmann.linalg.arrays import epsilon
from pl_uhlmann.readers.kraus import read_unitary
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels


def refuse_with_unitary(purifying: Labels | None, unused: dict[str, Any]) -> None:
    if purifying is None:
        raise ValueError(
            "unitary acts on purifying_wires, and depends on their number and order. Give "
            "purifying_wires too."
        )
    if given := [name for name, value in unused.items() if value is not None]:
        raise ValueError(
            f"{given[0]} concerns the paper's transformation, which unitary replaces. Leave one of "
            "the two out."
        )


def turned_back(
    targets: tuple[GivenState, ...], unitary: Any, purifying: Labels
) -> tuple[GivenState, ...]:
    """V†|σ⟩ for each target."""
    turn = _read(unitary, purifying).inverse
    if len(targets) > 1:
        refuse_batches("unitary, beside a list of targets", turn)
    result = []
    for target in targets:
        if not isinstance(target, Oracle):
            raise ValueError(
                "target is given as copies, and with unitary its circuit must be undone. Give the "
                "circuit, or use pu.learn_transform, which takes Copies."
            )
        last = range(target.width - len(purifying), target.width)
        steps = target.preparation(), turn(last)
        result.append(Oracle(Block(target.width, steps), target.width))
    return tuple(result)


def _read(unitary: Any, purifying: Labels) -> Routine:
    given = getattr(unitary, "unitary", unitary)
    if is_circuit(given):
        return record("unitary", listed("unitary", given), purifying, fresh=False)
    matrix, size = read_unitary("unitary", given), 2 ** len(purifying)
    if tuple(qml.math.shape(matrix))[-2:] != (size, size):
        raise ValueError(
            f"unitary has shape {tuple(matrix.shape)}, and must be {size} × {size} to act on the "
            f"purifying_wires {list(purifying)}."
        )
    return Isometry(len(purifying), (matrix,), epsilon(given)) if purifying else Block(0)
