"""Counts as people keep them: by Pauli basis, as a classical shadow, or from Qiskit Experiments."""

import re
import reprlib
from collections.abc import Hashable
from numbers import Integral
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pennylane as qml
from scipy.stats import chi2

from pl_uhlmann._checks import TooLargeError, require_memory
from pl_uhlmann._warnings import warn
from pl_uhlmann.counts.paulis import LETTERS, PauliCounts, digits
from pl_uhlmann.counts.qiskit_experiments import experiment_rows, is_experiment_data

Order: TypeAlias = Literal["pennylane", "qiskit"]

MOST_QUBITS = 9
_MOST_SHOTS = 10**9  # of one basis, as far as NumPy can shuffle them
_BYTES_PER_OUTCOME = 100
_FORMS = (
    'Give a dict such as {"XZ": {"01": 12, "11": 30}, ...}, a qml.ClassicalShadow or its (bits, '
    "recipes), or the ExperimentData of a StateTomography."
)


class CountsOnWires(dict[str, dict[str, int]]):
    """A dict of counts that remembers its wires, where those are not 0, 1, … in order."""

    measured_wires: tuple[Hashable, ...]

    # A dict's own would return a plain one, and so forget the wires.
    def copy(self) -> Self:
        return self._holding(self)

    def __or__(self, other: Any) -> Self:  # type: ignore[override]
        return self.copy().__ior__(other)

    def __ror__(self, other: Any) -> Self:  # type: ignore[override]
        return self._holding(other).__ior__(self)

    def __ior__(self, other: Any) -> Self:  # type: ignore[override]
        self.update(other)
        return self

    def update(self, other: Any = (), /, **rows: Any) -> None:
        if (wires := getattr(other, "measured_wires", self.measured_wires)) != self.measured_wires:
            raise ValueError(
                f"Counts of the wires {list(self.measured_wires)} cannot be joined with counts of "
                f"{list(wires)}, since a basis names other qubits in each. Measure both on one "
                "list of wires."
            )
        super().update(other, **rows)

    def _holding(self, counts: dict[str, dict[str, int]]) -> Self:
        result = type(self)(counts)
        result.measured_wires = self.measured_wires
        return result


def is_counts(value: Any) -> bool:
    """Whether it is one of the forms of counts that no state could be."""
    tables = isinstance(value, dict) or type(value).__name__ == "DataFrame"
    return tables or isinstance(value, qml.ClassicalShadow) or is_experiment_data(value)


def require_few_qubits(name: str, qubits: int) -> None:
    if qubits > MOST_QUBITS:
        raise TooLargeError(
            f"{name} has {qubits} qubits, which have {3**qubits:,} Pauli bases. The limit is "
            f"{MOST_QUBITS} qubits. Measure a part of the state, or use pu.learn_transform."
        )


def read_counts(counts: Any, order: Order | None, beside_qiskit: bool) -> PauliCounts:
    """`beside_qiskit` says that the target is a Qiskit object whose qubits' order matters."""
    if is_experiment_data(counts):
        if order == "pennylane":
            raise ValueError("order is 'pennylane', and counts is Qiskit's data. Leave order out.")
        rows, wires = experiment_rows(counts)
        return _of_rows(rows, True, wires)
    if isinstance(counts, qml.ClassicalShadow):  # which knows its own order
        return _of_shadow(counts, order == "qiskit")
    if hasattr(counts, "items"):
        rows = [(key, _outcomes(key, row)) for key, row in counts.items()]
        found = _of_rows(rows, order == "qiskit", getattr(counts, "measured_wires", ()))
        from_qiskit = any(type(row).__module__.startswith("qiskit") for _, row in counts.items())
        from_qiskit |= any(str(outcome).startswith("0x") for _, row in rows for outcome in row)
    else:
        found, from_qiskit = _of_shadow(counts, order == "qiskit"), False
    if order is None and found.qubits > 1 and (beside_qiskit or from_qiskit):
        raise ValueError(
            f"{'target' if beside_qiskit else 'counts'} comes from Qiskit, so the order of the "
            'qubits in counts is in doubt. Give order="qiskit" if qubit 0 is the last character of '
            'each basis and outcome, or order="pennylane" if it is the first.'
        )
    if not found.drawn:
        _warn_of_crossed_orders(found)
    return found


def _outcomes(key: Any, row: Any) -> dict[Any, Any]:
    """A list has the count of each outcome in turn. Qiskit's `BitArray` counts its own shots."""
    row = row.get_counts() if hasattr(row, "get_counts") else row
    if hasattr(row, "items"):
        return dict(row.items())
    size = 2 ** len(_word(key))
    if np.shape(row) != (size,):
        raise ValueError(
            f"counts[{key!r}] must be a dict of counts by outcome, or a list of all {size} "
            f"counts, got {reprlib.repr(row)}. {_FORMS}"
        )
    return dict(enumerate(row))


def _word(key: Any) -> str:
    text = "".join(map(str, key)) if isinstance(key, (str, tuple)) else ""
    if not re.fullmatch("[IXYZ]+|[01]+", word := re.sub(r"[\s_]", "", text).upper()):
        raise ValueError(
            f"counts has the key {key!r}. A key is a basis, with one of X, Y and Z for each qubit, "
            "or for a test of readout the bits that were prepared, as a string."
        )
    return word


def _of_rows(
    rows: list[tuple[Any, dict[Any, Any]]], reverse: bool, wires: tuple[Hashable, ...] = ()
) -> PauliCounts:
    words = [_word(key)[:: -1 if reverse else 1] for key, _ in rows]
    if all(word.isdigit() for word in words):
        raise ValueError(f"counts has no Pauli basis among its keys. {_FORMS}")
    if len(sizes := sorted(set(map(len, words)))) > 1:
        raise ValueError(f"counts has keys for {sizes} qubits. Give each a letter for every qubit.")
    (qubits,), places = sizes, {word: k for k, word in enumerate(dict.fromkeys(words))}
    _require_room(len(places), qubits)
    numbers = _outcome_numbers({outcome for _, row in rows for outcome in row}, qubits)
    table = np.zeros((len(places), 2**qubits), dtype=np.int64)
    for word, (key, row) in zip(words, rows, strict=True):
        np.add.at(table[places[word]], [numbers[outcome] for outcome in row], _shots(key, row))
    if reverse:
        table = table[:, _reversed_outcomes(qubits)]
    tests = np.array([word.isdigit() for word in places])
    bases = np.array([list(map(LETTERS.index, word)) for word in places if not word.isdigit()])
    prepared = np.array([int(word, 2) for word in places if word.isdigit()], dtype=int)
    found = PauliCounts(bases, table[~tests], table[tests], prepared, wires=wires)
    if tests.any() and not found.test_shots.all():
        raise ValueError(
            "The tests of readout in counts do not prepare every qubit in both 0 and 1. Give "
            f'shots for both "{"0" * qubits}" and "{"1" * qubits}", or leave the tests out.'
        )
    return found


def _require_room(bases: int, qubits: int) -> None:
    require_few_qubits("counts", qubits)
    size = _BYTES_PER_OUTCOME * bases * 2**qubits
    require_memory(size, f"Analysing {bases:,} bases of {qubits} qubits", "Use fewer qubits.")


def _reversed_outcomes(qubits: int) -> np.ndarray:
    return np.arange(2**qubits).reshape([2] * qubits).T.ravel()


def _outcome_numbers(outcomes: set[Any], qubits: int) -> dict[Any, int]:
    """JSON turns whole numbers into strings. Those are told from bits by all outcomes together."""

    def text(outcome: Any) -> str:
        joined = "".join(map(str, outcome)) if isinstance(outcome, tuple) else str(outcome)
        return re.sub(r"[\s_]", "", joined)

    texts = {outcome: text(outcome) for outcome in outcomes}
    bare = [own for outcome, own in texts.items() if isinstance(outcome, str) and own.isdigit()]
    decimal = any(set(own) - {"0", "1"} for own in bare) or set(bare) <= {"0", "1"}
    decimal &= not any(own.startswith("0") for own in bare if own != "0")

    base = _base_of_numbers(outcomes, qubits)

    def number(outcome: Any, own: str) -> int:
        if _is_whole(outcome):
            return int(str(int(outcome)), base)
        if re.fullmatch("0x[0-9a-fA-F]+|0b[01]+", own):
            return int(own, 0)
        if decimal and isinstance(outcome, str) and own.isdigit():
            return int(own)
        return int(own, 2) if re.fullmatch(f"[01]{{{qubits}}}", own) else -1

    numbers = {outcome: number(outcome, own) for outcome, own in texts.items()}
    for outcome in (outcome for outcome, own in numbers.items() if not 0 <= own < 2**qubits):
        raise ValueError(
            f"counts has the outcome {outcome!r}, and its bases are on {qubits} qubits. An outcome "
            f"is {qubits} bits, or the number below {2**qubits} that they spell. Sum over any "
            "other bits first."
        )
    return numbers


def _is_whole(outcome: Any) -> bool:
    return isinstance(outcome, Integral) or (isinstance(outcome, float) and outcome.is_integer())


def _base_of_numbers(outcomes: set[Any], qubits: int) -> int:
    """10, or 2 where a reader of files has turned the bits "0011" into the number eleven."""
    whole = [outcome for outcome in outcomes if _is_whole(outcome)]
    if -1 in whole or (whole == [1] and isinstance(whole[0], float)):
        raise ValueError(
            "counts has the outcomes ±1, which look like an observable's eigenvalues. An outcome "
            "is a string of bits, with 0 for +1: rotate into each basis, and count the wires."
        )
    if max(whole, default=0) < 10 or any(set(str(int(own))) - {"0", "1"} for own in whole):
        return 10
    if max(whole) < 2**qubits:
        raise ValueError(
            f"counts has outcomes such as {int(max(whole))}, which may be numbers, or bits that "
            f"lost their leading zeros. Give each as a string of {qubits} bits."
        )
    return 2


def _shots(key: Any, row: dict[Any, Any]) -> np.ndarray:
    """Whole floats are counts, and pandas has NaN for an outcome that was left out."""
    try:
        values = np.array(list(row.values()), dtype=float).reshape(len(row))
    except (TypeError, ValueError):
        raise ValueError(f"counts[{key!r}] must hold one number an outcome. {_FORMS}") from None
    values[np.isnan(values)] = 0
    if not values.sum() < _MOST_SHOTS:
        raise ValueError(
            f"counts[{key!r}] has {values.sum():.3g} shots, and must have fewer than 10⁹. For "
            "exact probabilities, build the density matrix and use pu.math.fidelity."
        )
    if (values < 0).any() or (abs(values - np.rint(values)) > 1e-6).any():
        raise ValueError(
            f"counts[{key!r}] holds probabilities, and an interval needs the number of shots. "
            "Multiply each by the shots of its basis, and round it."
            if abs(values.sum() - 1) < 0.01 and values.min() >= 0
            else f"counts[{key!r}] must hold whole numbers of shots, of at least 0. In place of "
            "mitigated counts, give the raw ones with their tests of readout."
        )
    return np.rint(values).astype(np.int64)


def _warn_of_crossed_orders(counts: PauliCounts) -> None:
    """Scripts often write a basis with qubit 0 first, beside outcomes that have it last.

    A qubit's mean cannot depend on how the others are measured. A χ² test of that tells which way
    round the outcomes belong.
    """
    shots = counts.table.sum(1)
    sums, bases = (counts.table @ (1 - 2 * counts.bits))[shots > 0], counts.bases[shots > 0]
    shots = shots[shots > 0]

    def misfit(signs: np.ndarray) -> tuple[float, int]:
        total, freedom = 0.0, 0
        for own, letters in zip(signs.T, bases.T, strict=True):
            for same in (letters == letter for letter in set(letters) - {0}):
                mean = own[same].sum() / shots[same].sum()
                total += np.sum((own[same] - mean * shots[same]) ** 2 / shots[same])
                freedom += same.sum() - 1
        return total, freedom

    (given, freedom), (crossed, _) = misfit(sums), misfit(sums[:, ::-1])
    if freedom and given > chi2.isf(1e-6, freedom) and crossed - freedom < (given - freedom) / 2:
        warn(
            "counts fit one state far better if each outcome is read in the other direction than "
            "its basis. If the bases have qubit 0 first and the outcomes have it last, as Qiskit's "
            'do, reverse the bases and give order="qiskit".'
        )


def _of_shadow(shadow: Any, reverse: bool) -> PauliCounts:
    """A recipe of 0, 1 or 2 is a measurement of X, Y or Z."""
    named = isinstance(shadow, qml.ClassicalShadow)
    try:
        bits, recipes = map(np.asarray, (shadow.bits, shadow.recipes) if named else shadow)
    except (TypeError, ValueError):
        raise ValueError(f"counts is {reprlib.repr(shadow)}. {_FORMS}") from None
    if bits.ndim != 2 or bits.shape != recipes.shape or not bits.size:
        raise ValueError(
            f"counts was read as bits of shape {bits.shape} and recipes of shape {recipes.shape}, "
            f"which must both be (shots, qubits). {_FORMS}"
        )
    if not (np.isin(bits, (0, 1)).all() and np.isin(recipes, (0, 1, 2)).all()):
        raise ValueError(
            "counts must be (bits, recipes) in that order, with bits of 0 or 1, and recipes of 0, "
            "1 or 2 for X, Y or Z. Map signs to bits with (1 - sign) // 2."
        )
    qubits = bits.shape[1]
    _require_room(3**qubits, qubits)
    powers = np.arange(qubits)[:: 1 if reverse else -1]
    table = np.zeros((3**qubits, 2**qubits), dtype=np.int64)
    np.add.at(table, (recipes.astype(int) @ 3**powers, bits.astype(int) @ 2**powers), 1)
    bases = digits(np.arange(3**qubits), 3, qubits) + 1
    named = named and list(shadow.wire_map) != list(range(qubits))  # the default names nothing
    labels = tuple(shadow.wire_map)[:: -1 if reverse else 1] if named else ()
    return PauliCounts(bases, table, table[:0], np.zeros(0, dtype=int), True, labels)
