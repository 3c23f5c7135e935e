"""The sender's unitary: given, Haar random or a random Clifford."""

import functools
from numbers import Integral
from typing import Any, Literal

import numpy as np
from scipy.stats import unitary_group

from pl_uhlmann._checks import COMPLEX_BYTES, one_of, require_memory, whole_number
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.linalg.padding import padded, padded_kraus, qubits_for
from pl_uhlmann.readers.kraus import read_isometry
from pl_uhlmann.services.seeding import generator
from pl_uhlmann.typing import Seed

GROUPS = ("haar", "clifford")
_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def random_unitary(
    qubits: int, kind: Literal["haar", "clifford"] = "haar", *, seed: Seed = None
) -> np.ndarray:
    """A uniformly random unitary matrix, from the whole group ("haar") or from the "clifford" one.

    Args:
        qubits: The number of qubits.
        kind: The group to draw from.
        seed: Makes the draw reproducible.

    Returns:
        A matrix of side 2 to the power `qubits`.

    Raises:
        TooLargeError: If the matrix does not fit in memory.

    >>> pu.random_unitary(2, "clifford", seed=1).shape
    (4, 4)
    """
    size = 2 ** whole_number("qubits", qubits)
    require_memory(6 * COMPLEX_BYTES * size**2, f"A matrix on {qubits} qubits", "Use fewer.")
    rng = generator(seed)
    if one_of("kind", kind, GROUPS) == "haar":
        return unitary_group.rvs(size, random_state=rng)
    stabilised, flips = rng.normal(size=size) + 1j * rng.normal(size=size), []
    for x_bits, z_bits in _symplectic_basis(int(qubits), rng):
        flip, stabiliser = (
            rng.choice([-1, 1]) * functools.reduce(np.kron, _PAULIS[2 * bits[0] + bits[1]])
            for bits in (x_bits, z_bits)
        )
        stabilised = stabilised + stabiliser @ stabilised
        flips.append(flip)
    columns = (stabilised / np.linalg.norm(stabilised))[:, None]
    for flip in reversed(flips):
        columns = np.hstack([columns, flip @ columns])
    return columns


def _symplectic_basis(qubits: int, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """Uniformly random images of each X and Z, as the (x, z) bits of Pauli strings."""
    pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def anticommute(first: np.ndarray, second: np.ndarray) -> int:
        return int(np.sum(first * second[::-1])) % 2

    def commuting_with_all() -> np.ndarray:
        bits = rng.integers(2, size=(2, qubits))
        for x, z in pairs:
            bits = (bits + anticommute(bits, z) * x + anticommute(bits, x) * z) % 2
        return bits

    while len(pairs) < qubits:
        if anticommute(*(pair := (commuting_with_all(), commuting_with_all()))):
            pairs.append(pair)
    return pairs


def drawn_encoder(kind: Any, dimension: int, inputs: int, seed: Seed) -> np.ndarray:
    """A random encoder of `inputs` qubits into a channel's input, which may be no whole qubits."""
    one_of("encoder", kind, GROUPS)
    if dimension == 2 ** qubits_for(dimension) or dimension < 2**inputs:
        return random_unitary(qubits_for(dimension), kind, seed=seed)
    if kind == "clifford":
        raise ValueError(
            f'encoder="clifford" needs qubits, and channel takes {dimension} levels. Use "haar".'
        )
    return unitary_group.rvs(dimension, random_state=generator(seed))[:, : 2**inputs]


def read_encoder(name: str, encoder: Any, inputs: int, least_size: int) -> Routine:
    """A circuit on wires 0, 1, 2, …, a unitary, or an isometry on at least `inputs` qubits."""
    if isinstance(encoder, str):
        raise ValueError(
            f"{name} is {encoder!r}, but the receiver must know the very unitary that the sender "
            "used. Draw it with pu.random_unitary, and give the matrix to both."
        )
    if is_circuit(encoder):
        ops = listed(name, encoder)
        numbered = [int(wire) + 1 for op in ops for wire in op.wires if isinstance(wire, Integral)]
        return record(name, ops, range(max(inputs, least_size, *numbered)), fresh=False)
    matrix = read_isometry(name, encoder)
    size = qubits_for(len(matrix))
    square = len(matrix) == matrix.shape[1]
    matrix = padded_kraus(matrix[None])[0] if square else padded(matrix, 2**size, matrix.shape[1])
    columns = matrix.shape[1]
    if columns not in (2**inputs, 2**size) or size < inputs:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}. It must be a unitary on at least {inputs} "
            f"qubits, or an isometry with {2**inputs} columns."
        )
    return Isometry(size, (matrix,))
