"""The shallow circuits, on a device or in closed form.

From circuits, a probe prepares ρ, applies V and undoes σ; its probability of all zeros is p(V).
From copies, it applies V to ρ and measures the two states' qubits in pairs, in the Bell basis. That
gives p(PV) for every Pauli matrix P at once.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
from scipy.linalg import polar

from pl_uhlmann._checks import require_memory
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.portable import portable_gates
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.circuits.twirling import in_clifford_pairs, twirled
from pl_uhlmann.counts.readout import Readout
from pl_uhlmann.estimation.shallow.settings import paulis
from pl_uhlmann.linalg.purifications import overlap_matrix
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor, Request
from pl_uhlmann.templates.registers import Labels


class Probe(NamedTuple):
    """A `mirror` of 0 compares V|ρ⟩ with itself, and one of 1 compares |σ⟩ with itself.

    Between them the two mirrors hold each gate of the plain probe twice.
    """

    unitary: np.ndarray
    mirror: int | None = None


class Outcomes(NamedTuple):
    """The hits, a row for each probe. From copies, a swap test's +1 is a hit.

    If the run is calibrated on a device that can misread, `counts` holds each probe's whole
    outcomes.
    """

    hits: np.ndarray
    counts: Sequence[Counter[str]] = ()


def _about(probe: Probe) -> dict[str, Any]:
    """The fit leaves V's phase to rounding, so a checkpoint holds it with that fixed."""
    weights = np.exp(1j * np.sqrt(np.arange(probe.unitary.size) + 2))
    phase = np.angle(probe.unitary.ravel() @ weights)
    return {"unitary": probe.unitary * np.exp(-1j * phase), "mirror": probe.mirror}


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
    twirls: int | None = None

    @property
    def frames(self) -> int:
        """Among how many twirled circuits a probe's shots are shared, evenly."""
        return self.twirls or 1

    @property
    def log(self) -> ShotLog:
        return self.device.log

    @property
    def least_shots(self) -> int:
        return self.device.least_shots

    def __call__(
        self, probes: Sequence[Probe], shots: int, calibrated: bool, readout: Readout | None = None
    ) -> Outcomes:
        """One batch. A `readout` gets two more circuits in it, which read all 0 and all 1."""
        measured = self.wires + self.second
        require_memory(
            24 * shots * len(measured), f"Sampling {shots:,} shots of one circuit", "Use fewer."
        )
        # From copies nothing is undone, so nothing could cancel.
        fence = self.device.fence(measured, not self.second) if calibrated else []
        misreads = calibrated and self.device.name != "uhlmann.qubit"
        zeros_only = not (self.second or misreads)
        requests = [
            Request(gates, measured, shots // self.frames, about, zeros_only)
            for probe in probes
            for gates, about in self._framed(probe, fence)
        ]
        for bit in (0, 1) if readout is not None else ():
            flips = [qml.X(wire) for wire in measured if bit]
            requests.append(Request(flips + fence, measured, shots, {"readout": bit}, zeros_only))
        counts = self.device.counts(requests, twirled=self.twirls is not None)
        if readout is not None and not zeros_only:
            readout.add(*counts[-2:])
        starts = range(0, len(probes) * self.frames, self.frames)
        counts = [sum(counts[k : k + self.frames], Counter()) for k in starts]
        if self.second:
            hits = _bell_hits(np.array(list(map(self._tallies, counts))))
        else:
            hits = np.array([[own["0" * len(measured)]] for own in counts])
        return Outcomes(hits, counts if misreads else ())

    def as_stored(self, unitaries: np.ndarray, probes: int = 1) -> np.ndarray:
        """The next probes' unitaries, but for those that a checkpoint has run with other numbers.

        A fit can end elsewhere on another processor, and the counts belong to what was run. Each
        unitary serves so many `probes` in a row, and any of their circuits may be the one stored.
        """
        result, each = unitaries.copy(), probes * self.frames
        for place, unitary in enumerate(unitaries):
            circuits = filter(None, map(self.log.ahead, range(place * each, (place + 1) * each)))
            stored = np.array(next(circuits, {}).get("unitary", ()))
            if stored.shape == (*unitary.shape, 2):  # a real and an imaginary part
                matrix = stored @ [1, 1j]
                if not np.allclose(matrix, _about(Probe(unitary))["unitary"], rtol=0, atol=1e-6):
                    result[place] = polar(matrix)[0]
        return result

    def _framed(self, probe: Probe, fence: list[Any]) -> list[tuple[list[Any], dict[str, Any]]]:
        gates = self._gates(probe, fence)
        if self.twirls is None:
            return [(gates, _about(probe))]
        gates = [
            part for op in gates for part in ([op] if op in fence else in_clifford_pairs([op]))
        ]
        # One draw a frame, however many gates a fitted unitary takes.
        seeds = self.log.rng.integers(2**32, size=self.twirls).tolist()
        around = cache(partial(self.device.fence, needed=False))
        return [
            (twirled(gates, np.random.default_rng(seed), around), _about(probe) | {"frame": seed})
            for seed in seeds
        ]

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

    least_shots = 1

    def __init__(
        self, rho: np.ndarray, sigma: np.ndarray, copies: bool, log: ShotLog, frames: int = 1
    ) -> None:
        self.frames = frames  # which without noise change nothing
        self._overlap, self._copies = overlap_matrix(rho, sigma), copies
        self.log, self._rng = log, log.rng
        self._marginals = overlap_matrix(rho, rho), overlap_matrix(sigma, sigma)

    def __call__(
        self, probes: Sequence[Probe], shots: int, calibrated: bool, readout: Readout | None = None
    ) -> Outcomes:
        self.log.count(shots * (len(probes) + 2 * (readout is not None)))
        unitaries = np.array([probe.unitary for probe in probes])
        if self._copies:
            distribution = self.bell_distribution(unitaries)
            tallies = self._rng.multinomial(shots, distribution.reshape(len(distribution), -1))
            hits = _bell_hits(tallies.reshape(distribution.shape))
        else:
            probabilities = abs(np.einsum("vij,ij->v", unitaries.conj(), self._overlap)) ** 2
            hits = self._rng.binomial(shots, np.minimum(probabilities, 1))[:, None]
        hits[[probe.mirror is not None for probe in probes], 0] = shots
        return Outcomes(hits)

    def as_stored(self, unitaries: np.ndarray, probes: int = 1) -> np.ndarray:
        """Its draws are never stored."""
        return unitaries

    def bell_distribution(self, unitaries: np.ndarray) -> np.ndarray:
        """The probability of the system's swap sign and the purifying pairs' outcome."""
        size = len(self._overlap)
        bells = paulis(size.bit_length() - 1) / np.sqrt(size)
        # The Bell states as matrices, with V moved from ρ onto them.
        moved = unitaries.conj().swapaxes(1, 2)[:, None] @ bells
        own, other = self._marginals
        unswapped = np.sum(moved.conj() * (own @ moved @ other.T), axis=(2, 3)).real
        across = self._overlap.conj().T @ moved.swapaxes(2, 3) @ self._overlap.T
        swapped = np.sum(moved.conj() * across, axis=(2, 3)).real
        distribution = np.maximum(np.stack([unswapped + swapped, unswapped - swapped], 1), 0)
        return distribution / distribution.sum(axis=(1, 2), keepdims=True)


Prober: TypeAlias = DeviceProber | IdealProber
