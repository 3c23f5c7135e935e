"""Closed forms for two long sequences of exponentiations."""

import itertools
from collections.abc import Sequence

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.closed_forms.partial_swaps import MixedEvolution
from pl_uhlmann.linalg.arrays import Array, concrete, dagger, is_traced, like, namespace, permute
from pl_uhlmann.networks.density_matrix import conjugated, from_left, from_right, traced

_SIGNS = np.array([1, -1])
_FLIP = np.array([[0, 1], [1, 0]])


def root_channel(density: Array, angles: np.ndarray, time: float, repeats: int) -> Array:
    """ZZ rotations of two flags, alternating with X · exp(i · time · X ⊗ ω/2) on the second.

    Returns one superoperator on (second flag, system) for each entry of the first flag.
    """
    size = density.shape[-1]
    values = None if is_traced(density) else concrete(density)
    stored = 16 if values is not None else 12 * len(angles)  # autodiff keeps every step
    require_memory(
        stored * COMPLEX_BYTES * (2 * size) ** 4,
        f"The square root of a state of dimension {size} at degree {len(angles) - 1:,}",
        "Use fewer qubits, or promise an eigenvalue_min.",
    )
    # The number of each entry of a matrix, by (row's flag, row's system, column's flag, column's
    # system).
    entries = np.arange((2 * size) ** 2).reshape(2, size, 2, size)
    if values is None:
        step = _signal_step(density, time, repeats)
        return _alternate(step[None], entries.reshape(1, -1), angles, size)[:, 0]

    # In ω's eigenbasis each off-diagonal entry evolves alone, and the diagonal ones together.
    levels, basis = np.linalg.eigh(values)
    step = _signal_step(np.diag(levels + 0j), time, repeats)
    by_entry = entries.transpose(1, 3, 0, 2).reshape(size, size, 4)
    diagonal = np.eye(size, dtype=bool)
    result = np.zeros((4, *step.shape), dtype=complex)
    for sectors in (by_entry[~diagonal], by_entry[diagonal].reshape(1, -1)):
        rows, columns = sectors[:, :, None], sectors[:, None, :]
        result[:, rows, columns] = _alternate(step[rows, columns], sectors, angles, size)
    # Back from the eigenbasis: U ρ U† is U ⊗ Ū on the stacked rows.
    frame = np.kron(np.eye(2), basis)
    frame = np.kron(frame, frame.conj())
    return like(frame @ result @ dagger(frame), density)


def _signal_step(density: Array, time: float, repeats: int) -> Array:
    """The superoperator of X · exp(i · time · X ⊗ ω/2), made from `repeats` copies of ω."""
    xp, size = namespace(density), 2 * density.shape[-1]

    def on_flag(matrix: np.ndarray) -> Array:
        return xp.reshape(like(matrix, density)[:, None, :, None] * density[:, None], (size, size))

    # Evolve all the matrix units |j⟩⟨k| at once, with the axes (row, unit, column).
    units = like(np.eye(size**2).reshape(size, size, -1).swapaxes(1, 2), density)
    images = MixedEvolution(on_flag(_FLIP / 2), on_flag(np.eye(2) / 2)).evolve(units, time, repeats)
    images = conjugated(like(np.kron(_FLIP, np.eye(size // 2)), density), images)
    return xp.reshape(xp.swapaxes(images, 1, 2), (size**2, size**2))


def _alternate(steps: Array, entries: np.ndarray, angles: np.ndarray, size: int) -> Array:
    """The product of the steps and the ZZ rotations, for each of the first flag's four entries.

    A ZZ rotation is diagonal: it gives an entry the phase exp(i · angle · charge), where the charge
    is ZZ on its row less ZZ on its column, so 0 or ±2. `steps` has the axes (sector, entry, entry),
    and `entries` says which entries each sector holds.
    """
    row, _, column, _ = np.unravel_index(entries, (2, size, 2, size))
    charges = np.array(
        [a * _SIGNS[row] - b * _SIGNS[column] for a, b in itertools.product(_SIGNS, repeat=2)]
    )[..., None]
    turns = np.exp(2j * angles[:, None] * [0, 1, -1])
    kinds = charges // 2
    product = like(turns[0][kinds] * np.eye(entries.shape[-1]), steps)
    plain = isinstance(steps, np.ndarray)
    for turn in turns[1:]:
        product = (turn[kinds] if plain else like(turn[kinds], steps)) * (steps @ product)
    return product


def apply_root_channel(channel: Array, block: Array) -> Array:
    """`root_channel` on the block of (first flag, second flag, system)."""
    xp, half = namespace(channel, block), block.shape[0] // 2
    # From (row, batch, column) to (first flag's row and column, the rest's row and column, batch).
    split = permute(xp.reshape(block, (2, half, -1, 2, half)), [0, 3, 1, 4, 2])
    images = xp.reshape(channel @ xp.reshape(split, (4, half**2, -1)), (2, 2, half, half, -1))
    return xp.reshape(permute(images, [0, 2, 4, 1, 3]), tuple(block.shape))


def sampled_phase_estimation_distribution(
    source: np.ndarray, target: np.ndarray, repeats: int, bits: int
) -> np.ndarray:
    """The outcomes of phase estimation whose reflections are exponentiations of these states.

    Each control is idle after its own block, so it can be measured there, highest power first.
    """
    levels, basis = np.linalg.eigh(source + target)
    support = basis[:, levels > 1e-14]
    states: Sequence[np.ndarray] = [dagger(support) @ s @ support for s in (target, source)]
    require_memory(
        8 * COMPLEX_BYTES * 2**bits * support.shape[1] ** 2,
        f"Phase estimation to {bits} bits on copies of rank {support.shape[1]}",
        "Raise delta.",
    )
    evolutions = [MixedEvolution(state, state) for state in states]
    coherence = evolutions[1].coherence(np.pi, repeats) @ evolutions[0].coherence(np.pi, repeats)
    # One unnormalised state for each value of the bits read so far: (row, value, column).
    branches = states[1][:, None, :]
    for known in range(bits):
        power = 2 ** (bits - 1 - known)
        evolved = branches
        for evolution in evolutions * power:
            evolved = evolution.evolve(evolved, np.pi, repeats)
        # The control's |0⟩⟨0| part is `branches`, its |1⟩⟨1| part is `evolved`, and the parts
        # between them carry `factor`. Reading the control in X adds those with either sign.
        factor = np.linalg.matrix_power(coherence, power)
        correction = np.exp(-1j * np.pi * np.arange(2**known) / 2**known)[:, None]
        cross = correction * from_left(factor, branches)
        cross += correction.conj() * from_right(branches, dagger(factor))
        branches = np.concatenate([branches + evolved + cross, branches + evolved - cross], 1) / 4
    distribution = np.maximum(traced(branches).real, 0)
    return distribution / distribution.sum()
