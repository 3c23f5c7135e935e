"""The shallow circuits, on a device or in closed form.

From circuits, a probe prepares ρ, applies V and undoes σ; its probability of all zeros is p(V).
From copies, it applies V to ρ and measures the two states' qubits in pairs, in the Bell basis. That
gives p(PV) for every Pauli matrix P at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import require_memory
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.devices.executor import Executor
from pl_uhlmann.estimation.shallow.settings import paulis
from pl_uhlmann.math.purifications import overlap_matrix
from pl_uhlmann.templates.overlap import DiagonalExpectation, all_zero
from pl_uhlmann.templates.registers import Labels


class Probe(NamedTuple):
    """A `mirror` of 0 compares V|ρ⟩ with itself, and one of 1 compares |σ⟩ with itself.

    Between them the two mirrors hold each gate of the plain probe twice.
    """

    unitary: np.ndarray
    mirror: int | None = None


class Prober(Protocol):
    def __call__(self, probes: Sequence[Probe], shots: int, fenced: bool) -> np.ndarray:
        """The counts of hits, a row for each probe. From copies, a swap test's +1 is a hit."""


def _bell_hits(tallies: np.ndarray) -> np.ndarray:
    """The hits for each P, from counts by the system's swap sign and the other pairs' outcome."""
    size = round(tallies.shape[-1] ** 0.5)
    shifted = np.arange(size**2)[:, None] ^ np.arange(size**2)
    odd = np.bitwise_count(shifted // size & shifted % size) % 2
    return tallies[..., 0, :] @ (1 - odd).astype(int) + tallies[..., 1, :] @ odd.astype(int)


@dataclass(frozen=True)
class DeviceProber:
    """`second` holds the copy of σ, and is empty if the states are circuits."""

    device: Executor
    states: tuple[Routine, Routine]
    system: int
    wires: Labels
    second: Labels

    def __call__(self, probes: Sequence[Probe], shots: int, fenced: bool) -> np.ndarray:
        measured = self.wires + self.second
        require_memory(
            24 * shots * len(measured), f"Sampling {shots:,} shots of one circuit", "Use fewer."
        )
        fence = self.device.fence(measured) if fenced else []
        measurement = (
            qml.counts(wires=measured) if self.second else DiagonalExpectation(all_zero(measured))
        )
        tapes = [QuantumScript(self._gates(p, fence), [measurement], shots, []) for p in probes]
        results = self.device(tapes)
        if self.second:
            return _bell_hits(np.array(list(map(self._tallies, results))))
        return np.rint(shots * np.reshape(results, (-1, 1))).astype(int)

    @cached_property
    def _prepared(self) -> list[list[list[Any]]]:
        """Each state's gates on the first side, and on the second."""
        return [
            [portable_gates(state, self.wires), self._other_side(state, 0)] for state in self.states
        ]

    def _other_side(self, routine: Routine, start: int) -> list[Any]:
        if self.second:
            return portable_gates(routine, self.second[start:])
        return portable_gates(routine.inverse, self.wires[start:])

    def _gates(self, probe: Probe, fence: list[Any]) -> list[Any]:
        first = self._prepared[probe.mirror == 1][0]
        last = self._prepared[probe.mirror != 0][1]
        if probe.mirror != 1 and len(self.wires) > self.system:
            turn = Isometry(len(self.wires) - self.system, (probe.unitary,))
            first = first + portable_gates(turn, self.wires[self.system :])
            if probe.mirror == 0:
                again = self._other_side(turn, self.system)
                last = last + again if self.second else again + last
        if not self.second:
            return first + fence + last
        pairs = zip(self.wires, self.second, strict=True)
        return first + last + fence + [g for a, b in pairs for g in (qml.CNOT([a, b]), qml.H(a))]

    def _tallies(self, counts: dict[str, int]) -> np.ndarray:
        width = len(self.wires)
        tallies = np.zeros((2, 4 ** (width - self.system)), dtype=int)
        for bits, count in counts.items():
            z, x = bits[:width], bits[width:]
            sign = (int(z[: self.system], 2) & int(x[: self.system], 2)).bit_count() % 2
            tallies[sign, int("0" + z[self.system :] + x[self.system :], 2)] += count
        return tallies


class IdealProber:
    """Draws what the gates would give without noise, for two d_A × d_B purifications."""

    def __init__(
        self, rho: np.ndarray, sigma: np.ndarray, copies: bool, rng: np.random.Generator
    ) -> None:
        self._overlap, self._copies, self._rng = overlap_matrix(rho, sigma), copies, rng
        self._marginals = overlap_matrix(rho, rho), overlap_matrix(sigma, sigma)

    def __call__(self, probes: Sequence[Probe], shots: int, fenced: bool) -> np.ndarray:
        unitaries = np.array([probe.unitary for probe in probes])
        if self._copies:
            distribution = self.bell_distribution(unitaries)
            tallies = self._rng.multinomial(shots, distribution.reshape(len(distribution), -1))
            hits = _bell_hits(tallies.reshape(distribution.shape))
        else:
            probabilities = abs(np.einsum("vij,ij->v", unitaries.conj(), self._overlap)) ** 2
            hits = self._rng.binomial(shots, np.minimum(probabilities, 1))[:, None]
        hits[[probe.mirror is not None for probe in probes], 0] = shots
        return hits

    def bell_distribution(self, unitaries: np.ndarray) -> np.ndarray:
        """The probability of the system's swap sign and the purifying pairs' outcome."""
        size = len(self._overlap)
        bells = paulis(size.bit_length() - 1) / np.sqrt(size)
        # The Bell states as matrices, with V moved from ρ onto them.
        moved = unitaries.conj().swapaxes(1, 2)[:, None] @ bells
        own, other = self._marginals
        plain = np.sum(moved.conj() * (own @ moved @ other.T), axis=(2, 3)).real
        across = self._overlap.conj().T @ moved.swapaxes(2, 3) @ self._overlap.T
        swapped = np.sum(moved.conj() * across, axis=(2, 3)).real
        distribution = np.maximum(np.stack([plain + swapped, plain - swapped], 1), 0)
        return distribution / distribution.sum(axis=(1, 2), keepdims=True)
