"""The unitaries that are tried on the purifying wires."""

import itertools
from functools import lru_cache, reduce

import numpy as np

MOST_QUBITS = 3
_FIELD_POLYNOMIALS = {1: 0b11, 2: 0b111, 3: 0b1011}
_X, _Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


@lru_cache
def paulis(qubits: int) -> np.ndarray:
    """Zᶻ Xˣ at the index z · 2ⁿ + x, each with the phase that makes it Hermitian."""
    single = {(0, 0): np.eye(2), (0, 1): _X, (1, 0): _Z, (1, 1): -1j * _Z @ _X}
    words = (
        [single[pair] for pair in zip(bits[:qubits], bits[qubits:], strict=True)]
        for bits in itertools.product((0, 1), repeat=2 * qubits)
    )
    return np.array([reduce(np.kron, word, np.eye(1, dtype=complex)) for word in words])


def with_paulis(unitaries: np.ndarray) -> np.ndarray:
    """P V for each V, and within that for each Pauli matrix P."""
    size = unitaries.shape[-1]
    return (paulis(size.bit_length() - 1) @ unitaries[:, None]).reshape(-1, size, size)


def neighbours(unitary: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
    """exp(±iπP/4) V, where the probability changes fastest if V is slightly wrong."""
    identity, *others = paulis(len(unitary).bit_length() - 1)
    return np.array([(identity + 1j * s * p) / np.sqrt(2) for p in others for s in signs]) @ unitary


def design_size(qubits: int) -> int:
    return 3 if qubits == 1 else 8**qubits - 2**qubits


@lru_cache
def design(qubits: int) -> np.ndarray:
    """Clifford unitaries that `with_paulis` makes a 2-design: they mix all Pauli matrices evenly.

    They stand for the group SL₂ over the field of 2ⁿ elements, or for one qubit its rotations.
    """
    size = 2**qubits
    times = _multiplication(qubits)
    trace, power = np.zeros(size, dtype=int), np.arange(size)
    for _ in range(qubits):
        trace, power = trace ^ power, times[power, power]
    form, units = trace[times], 1 << np.arange(qubits)
    bits = (np.arange(size)[:, None] & units) > 0
    phases = 1j ** np.einsum("xi,ij,xj->x", bits, form[np.ix_(units, units)], bits)
    generators = [(-1.0) ** form * phases / np.sqrt(size), np.eye(size)[times[min(2, size - 1)]]]

    basis = paulis(qubits)
    moved = basis[np.concatenate([units, size * units])]
    found: dict[bytes, np.ndarray] = {}
    waiting = [np.eye(size, dtype=complex)]
    for unitary in waiting:
        images = np.einsum("qij,pji->pq", basis, unitary @ moved @ unitary.conj().T)
        if (key := abs(images).argmax(1).tobytes()) not in found:
            found[key] = unitary
            waiting += [generator @ unitary for generator in generators]
    return np.array(list(found.values()))


def _multiplication(qubits: int) -> np.ndarray:
    size = 2**qubits
    table, shifted = np.zeros((size, size), dtype=int), np.arange(size)
    for bit in range(qubits):
        table ^= np.outer(np.arange(size) >> bit & 1, shifted)
        shifted = 2 * shifted ^ (2 * shifted >= size) * _FIELD_POLYNOMIALS[qubits]
    return table
