"""State tomography by Pauli settings: of pure copies, of mixed copies, and of a circuit."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry
from pl_uhlmann.circuits.routine import Routine, operations
from pl_uhlmann.counts.measuring import TURNS
from pl_uhlmann.counts.words import on_each_axis, product_sum
from pl_uhlmann.math.nearest import nearest_state
from pl_uhlmann.services.executor import SIMULATORS, Executor, Request
from pl_uhlmann.templates.amplification import Amplified, TwoReflections
from pl_uhlmann.templates.registers import Labels, read_work_wires

_BRAS = np.vstack([kind.compute_matrix(angle) for kind, angle in TURNS.values()])
_LIKELIHOOD_STEPS = 50
# An estimate from these is off by about 0.2 rad. The next stage needs 3 times that below π/2.
_LEAST_SHOTS = 20


class PauliMeter:
    """Measures states on the first of `wires`, and counts in `runs` how often it makes one.

    A simulator that was made `by_name` has no noise, so it may skip a long circuit's gates.
    """

    def __init__(self, device: Executor, wires: Labels, by_name: bool) -> None:
        self._device, self._wires, self.runs = device, wires, 0
        self._simulated = device.name.startswith(SIMULATORS)
        self._noiseless = self._simulated and by_name

    def _shares(
        self, state: Routine, count: int, turns: Mapping[str, list[Any]], shots: int, cost: int = 1
    ) -> np.ndarray:
        """The share of each outcome on the first `count` wires, after each named list of gates."""
        extra = max(0, state.size - len(self._wires))
        wires = self._wires + read_work_wires(None, extra, self._wires, last=True)
        preparation = operations(state, wires[: state.size], native=self._simulated, first=True)
        requests = [
            Request(preparation + gates, wires[:count], shots, {"setting": name, "queries": cost})
            for name, gates in turns.items()
        ]
        before, table = self._device.log.spent, np.zeros((len(requests), 2**count))
        for row, counts in zip(table, self._device.counts(requests), strict=True):
            row[[int(outcome, 2) for outcome in counts]] = list(counts.values())
        self.runs += cost * (self._device.log.spent - before)
        return table / shots

    def _paulis(self, state: Routine, count: int, shots: int, cost: int = 1) -> np.ndarray:
        """The shares in all settings, with an axis of 6 for each qubit's setting and outcome."""
        turns = {
            "".join(word): [TURNS[p][0](TURNS[p][1], self._wires[w]) for w, p in enumerate(word)]
            for word in itertools.product(TURNS, repeat=count)
        }
        shares = self._shares(state, count, turns, shots, cost).reshape([3] * count + [2] * count)
        paired = np.arange(2 * count).reshape(2, -1).T.ravel()
        return shares.transpose(paired).reshape([6] * count)

    def linear_estimate(self, state: Routine, shots: int) -> np.ndarray:
        """The matrix whose Pauli means are those measured, from `shots` in each setting."""
        return _inverted(self._paulis(state, state.size, shots))

    def ket(self, state: Routine, shots: int, cost: int = 1) -> np.ndarray:
        """The likeliest ket, by fixed-point steps from the linear estimate's top eigenvector."""
        shares = self._paulis(state, state.size, shots, cost)
        ket = np.linalg.eigh(_inverted(shares))[1][:, -1]
        hedge = 0.5 / shots  # half a count, so that no outcome is taken for impossible
        for _ in range(_LIKELIHOOD_STEPS):
            amplitudes = on_each_axis(_BRAS, ket.reshape([2] * state.size))
            weighted = amplitudes * (shares + hedge) / (abs(amplitudes) ** 2 + hedge)
            ket = ket + on_each_axis(_BRAS.conj().T, weighted).ravel() / 3**state.size
            ket /= np.linalg.norm(ket)
        return ket

    def density(self, copy: Copy, shots: int) -> np.ndarray:
        """In two rounds, with `shots` for each setting in all.

        Pauli settings leave small eigenvalues badly known, and a purification holds their roots. So
        a quarter of the copies measure them in the first round's eigenbasis.
        """
        spared, count = shots // 4, copy.kept
        linear = _inverted(self._paulis(copy.circuit, count, shots - spared))
        if not spared:
            return nearest_state(linear)
        basis = np.linalg.eigh(linear)[1]
        turn = operations(
            Isometry(count, (basis.conj().T,)), self._wires[:count], native=self._simulated
        )
        (values,) = self._shares(copy.circuit, count, {"eigenbasis": turn}, spared * 3**count)
        return basis * values @ basis.conj().T

    def refined_ket(self, state: Routine, queries: int) -> np.ndarray:
        """From this many `queries` in each setting, with an error that falls as 1/queries.

        Reflections about the estimate and the state multiply the angle between the two. Measuring
        the result, and dividing its angle again, also divides the error of that measurement.
        """
        gains = [1]
        while _LEAST_SHOTS * (sum(gains) + 2 * gains[-1] + 1) <= queries:
            gains.append(2 * gains[-1] + 1)
        shots = queries // sum(gains)
        estimate = self.ket(state, shots)
        for gain in gains[1:]:
            last = (queries - shots * sum(gains)) // gain * (gain == gains[-1])
            seen = self.ket(self._magnified(state, estimate, gain), shots + last, cost=gain)
            estimate = _turned(estimate, seen, 1 / gain)
        return estimate

    def _magnified(self, state: Routine, estimate: np.ndarray, gain: int) -> Routine:
        """The state at `gain` times its angle from the estimate, for `gain` queries."""
        width = state.size
        if self._noiseless:
            return Amplitudes(width, (_turned(estimate, ket_of(state).ravel(), gain),))
        step = TwoReflections(Oracle(state, width), Oracle(Amplitudes(width, (estimate,)), width))
        return Amplified(step, gain // 2)


def _inverted(shares: np.ndarray) -> np.ndarray:
    duals = np.einsum("oi,oj->ijo", _BRAS.conj(), _BRAS) - np.eye(2)[..., None] / 3
    return product_sum(duals.reshape(4, 6), shares)


def _turned(origin: np.ndarray, ket: np.ndarray, factor: float) -> np.ndarray:
    """The ket in the plane of the two whose angle from `origin` is `factor` times that of `ket`."""
    overlap = np.vdot(origin, ket)
    across = (ket - overlap * origin) * np.exp(-1j * np.angle(overlap))
    sine = float(np.linalg.norm(across))
    angle = factor * math.atan2(sine, abs(overlap))
    result = math.cos(angle) * origin + math.sin(angle) * across / (sine or 1)
    return result / np.linalg.norm(result)
