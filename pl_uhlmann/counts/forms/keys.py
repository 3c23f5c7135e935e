"""What a row of counts is filed under: a basis, a test of readout, an observable or a total."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml

FORMS = (
    'Give a dict such as {"XZ": {"01": 12, "11": 30}, ...}, a table or DataFrame of counts, pairs '
    "of an effect and its count, a qml.ClassicalShadow or its (bits, recipes), or the "
    "ExperimentData of a StateTomography."
)
PHOTON_LETTERS = "HVDARL"
_TOTAL = re.compile("((GRAND)?TOTALS?(SHOTS|COUNTS?)?|SUM|(N|NUM)?SHOTS):?")


def text_of(label: Any) -> str:
    """A key or an outcome in capitals, without spaces or the brackets of a ket."""
    joined = "".join(map(str, label)) if isinstance(label, (tuple, list)) else str(label)
    return re.sub(r"[\s_|>⟩\ufeff]", "", joined).upper()


def is_spelled_in(alphabet: str, label: Any) -> bool:
    is_text = isinstance(label, (str, tuple, list)) or type(label).__name__ == "Pauli"  # Qiskit's
    return (
        is_text
        and not is_total(label)
        and re.fullmatch(f"[{alphabet}]+", text_of(label)) is not None
    )


def is_key(label: Any) -> bool:
    return is_spelled_in("IXYZ", label) or is_spelled_in("01", label)


def is_total(label: Any) -> bool:
    """pandas calls its totals "All", and "ALL" is a projector of three photons."""
    return isinstance(label, str) and (label == "All" or bool(_TOTAL.fullmatch(text_of(label))))


def is_blank(cell: Any) -> bool:
    if isinstance(cell, (str, float)):
        return not cell.strip() if isinstance(cell, str) else math.isnan(cell)
    return cell is None or type(cell).__name__ == "NAType"  # pandas' own


def is_observable(key: Any) -> bool:
    return isinstance(key, (qml.operation.Operator, qml.pauli.PauliWord))


def words_of(keys: Sequence[Any]) -> tuple[list[str], tuple[Hashable, ...]]:
    """Each key's letters or bits, and the wires, if the keys are observables and so name them."""
    if keys and all(map(is_observable, keys)):
        return _words_of_observables(keys)
    for key in (key for key in keys if not is_key(key)):
        raise ValueError(
            f"counts has the key {key!r}. A key is a basis, with one of X, Y and Z for each qubit, "
            "or for a test of readout the bits that were prepared, as a string. Or all keys are "
            "observables such as qml.X(0) @ qml.Z(1)."
        )
    words = list(map(text_of, keys))
    if all(word.isdigit() for word in words):
        raise ValueError(f"counts has no Pauli basis among its keys. {FORMS}")
    if len(sizes := sorted(set(map(len, words)))) > 1:
        raise ValueError(f"counts has keys for {sizes} qubits. Give each a letter for every qubit.")
    return words, ()


def _words_of_observables(keys: Sequence[Any]) -> tuple[list[str], tuple[Hashable, ...]]:
    """On all their wires, in rising order."""
    words: list[Any] = []
    for key in keys:
        sentence = {key: 1} if isinstance(key, qml.pauli.PauliWord) else key.pauli_rep
        if sentence is None or list(sentence.values()) != [1]:
            raise ValueError(
                f"counts has the key {key!r}, which must be a product of Pauli operators with no "
                "coefficient. Give each word of a sum its own counts."
            )
        words.extend(sentence)
    labels = {wire for key in keys for wire in key.wires}
    if not all(isinstance(wire, int) or hasattr(wire, "__index__") for wire in labels):
        raise ValueError(
            f"The keys of counts are on the wires {sorted(labels, key=str)}, which have no order. "
            'Number them with qml.map_wires, or write each key as letters, such as "XIZ".'
        )
    wires = tuple(sorted(labels))
    return ["".join(word[wire] for wire in wires) for word in words], wires
