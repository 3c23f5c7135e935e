"""Simulated Pauli counts from Born's rule, and states to measure. The benchmarks use them too."""

import itertools
from functools import reduce

import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
# For each letter and outcome, the projector on the eigenvalue +1 or −1.
PROJECTORS = np.array([[(np.eye(2) + sign * p) / 2 for sign in (1, -1)] for p in (X, Y, Z)])


def bases(qubits):
    return list(map("".join, itertools.product("XYZ", repeat=qubits)))


def probabilities(rho, confusion=None):
    """With the axes (basis, outcome). `confusion[k][true, read]` is qubit k's readout."""
    qubits = len(rho).bit_length() - 1
    table = rho.reshape(1, 1, len(rho), len(rho))
    for k in range(qubits):
        effects = PROJECTORS
        if confusion is not None:
            effects = np.einsum("ltij,tr->lrij", effects, confusion[k])
        split = table.reshape(*table.shape[:2], 2, table.shape[2] // 2, 2, -1)
        table = np.einsum("boixjy,lrji->blorxy", split, effects, optimize=True)
        table = table.reshape(3 ** (k + 1), 2 ** (k + 1), *table.shape[-2:])
    table = np.maximum(table[..., 0, 0].real, 0)
    return table / table.sum(1, keepdims=True)


def rows_of(table, shots, rng):
    """A list of counts for each basis, from `shots` in each."""
    qubits = table.shape[1].bit_length() - 1
    return dict(zip(bases(qubits), rng.multinomial(shots, table), strict=True))


def counts_of(rho, shots, rng, confusion=None, tests=0):
    qubits, rows = len(rho).bit_length() - 1, rows_of(probabilities(rho, confusion), shots, rng)
    for bit in (0, 1) if tests else ():
        odds = reduce(np.kron, [own[bit] for own in confusion])
        rows[str(bit) * qubits] = rng.multinomial(tests, odds)
    return {
        key: {f"{k:0{qubits}b}": int(row[k]) for k in np.flatnonzero(row)}
        for key, row in rows.items()
    }


def shadow_of(table, shots, rng):
    """Bits and recipes, with each shot's basis drawn at random."""
    qubits = table.shape[1].bit_length() - 1
    drawn = rng.choice(table.size, shots, p=table.ravel() / len(table))
    places = np.array(np.unravel_index(drawn, (3,) * qubits + (2,) * qubits)).T
    return places[:, qubits:], places[:, :qubits]


def on(qubits, first, matrix):
    return reduce(np.kron, [np.eye(2**first), matrix, np.eye(2 ** (qubits - first) // len(matrix))])


def gibbs(qubits, beta, rank=None):
    """Of the critical Ising chain, cut to its lowest `rank` levels."""
    terms = [on(qubits, k, X) for k in range(qubits)]
    terms += [on(qubits, k, np.kron(Z, Z)) for k in range(qubits - 1)]
    energies, vectors = np.linalg.eigh(-sum(terms))
    weights = np.exp(-beta * energies[:rank])
    return (vectors[:, :rank] * weights / weights.sum()) @ vectors[:, :rank].T


def as_prepared(sigma, rate=0.015, turn=0.08):
    """σ from two last layers of random gates, each of which depolarises, damps and over-rotates."""
    qubits = len(sigma).bit_length() - 1
    pairs = [*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)]
    gates = [on(qubits, k, unitary_group.rvs(4, random_state=k)) for k in pairs]
    depolarising = [np.sqrt(1 - rate) * np.eye(2), *np.sqrt(rate / 3) * np.array([X, Y, Z])]
    damping = [np.diag([1, np.sqrt(1 - rate) * np.exp(-2j * turn)]), np.diag([rate**0.5], 1)]
    rho = sigma
    for gate in reversed(gates):
        rho = gate.conj().T @ rho @ gate
    for first, gate in zip(pairs, gates, strict=True):
        rho = gate @ rho @ gate.conj().T
        for wire, channel in itertools.product((first, first + 1), (depolarising, damping)):
            kraus = [on(qubits, wire, matrix) for matrix in channel]
            rho = sum(matrix @ rho @ matrix.conj().T for matrix in kraus)
    return rho


def ghz(qubits):
    return np.bincount([0, 2**qubits - 1]) / 2**0.5


def ghz_circuit(qubits):
    return [qml.H(0), *(qml.CNOT([(wire - 1) // 2, wire]) for wire in range(1, qubits))]


def ghz_fidelity(qubits, rate):
    """After `qml.DepolarizingChannel(rate)` on every qubit: its two populations and coherences."""
    flip = 2 * rate / 3
    return ((1 - flip) ** qubits + flip**qubits + (1 - 2 * flip) ** qubits) / 2


def sampled_ghz(qubits, rate, misread, rng, bases=80, shots=200, tests=2000):
    """The single shots of random stabilizers of that state. `misread` is from 0 and from 1.

    A stabilizer has Z on an even set of qubits, or Y on one and X on the rest. In the second case
    the bits are uniform, but for a parity that is odd if half the number of Ys is.
    """

    def read(bits):
        return bits ^ (rng.random(bits.shape) < np.take(misread, bits))

    counts = {}
    for _ in range(bases):
        even = rng.integers(2, size=qubits)
        even[0] ^= even.sum() % 2
        bits = rng.integers(2, size=(shots, qubits))
        if letters := ["XY", ""][rng.integers(2)]:
            bits[:, 0] ^= (bits.sum(1) + even.sum() // 2) % 2
        else:
            letters, bits = "IZ", np.repeat(bits[:, :1], qubits, 1)
        word = "".join(letters[k] for k in even)
        counts[word] = read(bits ^ (rng.random(bits.shape) < 2 * rate / 3))
    for bit in (0, 1) if tests else ():
        counts[str(bit) * qubits] = read(np.full((tests, qubits), bit))
    return counts


POLARISERS = {"H": [1, 0], "V": [0, 1], "D": [1, 1], "A": [1, -1], "R": [1, 1j], "L": [1, -1j]}
ALL_PROJECTORS = list(map("".join, itertools.product(POLARISERS, repeat=2)))
USUAL_PROJECTORS = "HH HV VV VH RH RV DV DH DR DD RD HD VD VL HL RL".split()  # noqa: SIM905


def photon_counts(rho, words, brightness, rng):
    kets = np.array([reduce(np.kron, [POLARISERS[letter] for letter in word]) for word in words])
    chances = np.einsum("ki,ij,kj->k", kets.conj(), rho, kets).real / np.sum(abs(kets) ** 2, 1)
    return dict(zip(words, rng.poisson(brightness * np.maximum(chances, 0)), strict=True))


def tetrahedron(qubits):
    """The kets of the symmetric measurement with four outcomes on each qubit."""
    phases = np.exp(2j * np.pi * np.arange(3) / 3)
    kets = np.array([[1, 0], *([3**-0.5, (2 / 3) ** 0.5 * phase] for phase in phases)])
    return reduce(np.kron, [kets] * qubits)


def counted(kets, rho, shots, rng):
    chances = np.einsum("ki,ij,kj->k", kets.conj(), rho, kets).real
    return list(zip(kets, rng.multinomial(shots, chances / chances.sum()), strict=True))
