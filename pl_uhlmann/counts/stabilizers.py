"""A stabilizer state of any width, as the group of Pauli words that leave it unchanged."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import TooLargeError, require_extra
from pl_uhlmann.circuits.definitions import parts
from pl_uhlmann.circuits.record import described, is_noise
from pl_uhlmann.counts.paulis import MOST_QUBITS
from pl_uhlmann.counts.words import pauli_means, word_name
from pl_uhlmann.linalg.arrays import concrete

_BY_X_AND_Z = np.array(list("IZXY"))  # the letter of X^x Z^z, at 2x + z
_ROUNDING = 1e-6  # stim's matrices are in single precision


def _stim() -> Any:
    return require_extra("stim", "stabilizers")


class Stabilizers:
    """The 2ⁿ words whose mean in the state is ±1. Every other word has the mean 0."""

    def __init__(self, tableau: Any) -> None:
        """`tableau` is stim's, for a Clifford unitary that makes the state from all zeros."""
        self._simulator = _stim().TableauSimulator()
        self._simulator.set_inverse_tableau(tableau.inverse())
        _, _, self._x, self._z, _, _ = tableau.to_numpy()  # both (generator, qubit)
        self.qubits = len(tableau)

    @classmethod
    def of_signed_words(cls, words: Iterable[str]) -> Self:
        """From words such as "-XYZ" that generate the group."""
        strings = list(map(_stim().PauliString, words))
        return cls(_stim().Tableau.from_stabilizers(strings, allow_redundant=True))

    @classmethod
    def of_ket(cls, support: np.ndarray) -> Self:
        """From the one column of a narrow stabilizer state's support."""
        return cls.of_signed_words(sign + word for word, sign in signed_words(support).items())

    @classmethod
    def of_circuit(cls, ops: Sequence[Any], wires: Sequence[Hashable]) -> Self:
        tableau, places = _stim().Tableau(len(wires)), {wire: k for k, wire in enumerate(wires)}
        known: dict[bytes, Any] = {}
        with qml.QueuingManager.stop_recording():
            for op in ops:
                for gate, gate_wires in _tableaux(op, known, len(wires)):
                    tableau.append(gate, [places[wire] for wire in gate_wires])
        return cls(tableau)

    def signs(self, words: Iterable[str]) -> np.ndarray:
        """Each word's mean in the state."""
        strings = map(_stim().PauliString, words)
        return np.array(list(map(self._simulator.peek_observable_expectation, strings)))

    def sample(self, count: int, rng: np.random.Generator) -> list[str]:
        """Distinct words other than the identity, each set of them equally likely."""
        words: dict[str, None] = {}
        while len(words) < count:
            if (factors := rng.integers(2, size=self.qubits)).any():
                letters = _BY_X_AND_Z[2 * (factors @ self._x % 2) + factors @ self._z % 2]
                words["".join(letters)] = None
        return list(words)

    @property
    def letter_chances(self) -> np.ndarray:
        """Of I, X, Y and Z in a random word of the group, with the axes (qubit, letter).

        A qubit's letter is uniform among the products of those that the generators have there.
        """
        x, z = self._x, self._z
        occurs = np.stack([np.ones_like(x), x & ~z, x & z, ~x & z], -1).sum(0) > 0
        occurs[occurs.sum(1) > 2] = True
        return occurs / occurs.sum(1, keepdims=True)


def signed_words(support: np.ndarray) -> dict[str, str]:
    """The sign of each stabilizer, if the state with these columns is a stabilizer state, or {}.

    The squared means of a pure state sum to 2ⁿ, so if only 2ⁿ are not 0, each is ±1.
    """
    means = pauli_means(support @ support.conj().T)
    words, qubits = np.flatnonzero(abs(means) > _ROUNDING), len(support).bit_length() - 1
    if support.shape[1] > 1 or len(words) != len(support):
        return {}
    return {word_name(word, qubits): "+" if means[word] > 0 else "-" for word in words.tolist()}


def _tableaux(op: Any, known: dict[bytes, Any], width: int) -> Iterator[tuple[Any, Any]]:
    """Clifford gates that make up the operation, each with its wires."""
    if is_noise(op) or not isinstance(op, qml.operation.Operator):
        refuse_wide_target(width, f"contains {described(op)}")
    if op.batch_size is not None:
        refuse_wide_target(width, "has a batch")
    if isinstance(op, (qml.Identity, qml.GlobalPhase, qml.Barrier, qml.Snapshot)):
        return
    if op.has_matrix and len(op.wires) <= 3:
        matrix = np.asarray(concrete(qml.matrix(op)), dtype=complex)
        if (key := matrix.tobytes()) not in known:
            known[key] = _tableau_of(matrix)
        if known[key] is None:
            refuse_wide_target(width, f"contains {op!r}, which is no Clifford gate")
        yield known[key], op.wires
        return
    if isinstance(op, qml.StatePrep) and len(op.wires) > MOST_QUBITS:
        refuse_wide_target(width, "contains a StatePrep of a whole vector")
    if (simpler := parts("target", op) if op.has_decomposition else None) is None:
        refuse_wide_target(width, f"contains {op.name}, which is not made of Clifford gates")
    for part in simpler:
        yield from _tableaux(part, known, width)


def _tableau_of(matrix: np.ndarray) -> Any:
    """None unless it is a Clifford gate. stim would round one that is merely near to that."""
    try:
        tableau = _stim().Tableau.from_unitary_matrix(matrix, endian="big")
    except ValueError:
        return None
    rounded = tableau.to_unitary_matrix(endian="big")
    phase = np.vdot(rounded, matrix) / len(matrix)
    return tableau if abs(phase * rounded - matrix).max() < _ROUNDING else None


def refuse_wide_target(qubits: int, cause: str) -> NoReturn:
    raise TooLargeError(
        f"target is on {qubits} qubits, and {cause}. The limit is {MOST_QUBITS} qubits, unless the "
        "target is a pure stabilizer state, since the shots that most other states need grow "
        "exponentially. Give a circuit of Clifford gates such as H, S and CNOT on just the "
        "measured wires, or Qiskit's StabilizerState. Else compare a part of the state."
    )
