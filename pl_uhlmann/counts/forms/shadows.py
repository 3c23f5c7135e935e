"""A classical shadow, in which each shot has a basis of its own."""

import reprlib
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.counts.forms.keys import FORMS
from pl_uhlmann.counts.paulis import PauliCounts, require_room
from pl_uhlmann.counts.words import digits


def shadow_counts(shadow: Any, reverse: bool) -> PauliCounts:
    """A recipe of 0, 1 or 2 is a measurement of X, Y or Z."""
    named = isinstance(shadow, qml.ClassicalShadow)
    try:
        bits, recipes = map(np.asarray, (shadow.bits, shadow.recipes) if named else shadow)
    except (TypeError, ValueError):
        raise ValueError(f"counts is {reprlib.repr(shadow)}. {FORMS}") from None
    if bits.ndim != 2 or bits.shape != recipes.shape or not bits.size:
        raise ValueError(
            f"counts was read as bits of shape {bits.shape} and recipes of shape {recipes.shape}, "
            f"which must both be (shots, qubits). {FORMS}"
        )
    if not (np.isin(bits, (0, 1)).all() and np.isin(recipes, (0, 1, 2)).all()):
        raise ValueError(
            "counts must be (bits, recipes) in that order, with bits of 0 or 1, and recipes of 0, "
            "1 or 2 for X, Y or Z. Map signs to bits with (1 - sign) // 2."
        )
    qubits = bits.shape[1]
    require_room(3**qubits, qubits)
    powers = np.arange(qubits)[:: 1 if reverse else -1]
    table = np.zeros((3**qubits, 2**qubits), dtype=np.int64)
    np.add.at(table, (recipes.astype(int) @ 3**powers, bits.astype(int) @ 2**powers), 1)
    bases = digits(np.arange(3**qubits), 3, qubits) + 1
    named = named and list(shadow.wire_map) != list(range(qubits))  # the default names nothing
    labels = tuple(shadow.wire_map)[:: -1 if reverse else 1] if named else ()
    return PauliCounts(bases, table, np.zeros(len(bases), bool), random="shot", wires=labels)
