"""State tomography by Pauli settings: of pure copies, of mixed copies, and of a circuit."""

import itertools
import math

import numpy as np
import pennylane as qml

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.circuits.routine import Routine, operations
from pl_uhlmann.devices.executor import Executor, Request
from pl_uhlmann.math.nearest import nearest_state
from pl_uhlmann.templates.amplification import Amplified, TwoReflections
from pl_uhlmann.templates.registers import Labels, read_work_wires

_TURNS = ((qml.RY, -np.pi / 2), (qml.RX, np.pi / 2), (qml.RZ, 0.0))  # X, Y and Z onto Z
# An estimate from these is off by about 0.2 rad. The next stage needs 3 times that below π/2.
_LEAST_SHOTS = 20


class PauliMeter:
    """Measures states on the first of `wires`, and counts in `runs` how often it makes one.

    A simulator that was made `by_name` has no noise, so it may skip a long circuit's gates.
    """

    def __init__(self, device: Executor, wires: Labels, by_name: bool) -> None:
        self._device, self._wires, self.runs = device, wires, 0
        self._simulated = device.name.startswith(("default.", "lightning.", "uhlmann."))
        self._noiseless = self._simulated and by_name

    def _inverted(self, state: Routine, count: int, shots: int, cost: int = 1) -> np.ndarray:
        """The linear inversion of all settings on the first `count` wires."""
        extra = max(0, state.size - len(self._wires))
        wires = self._wires + read_work_wires(None, extra, self._wires, last=True)
        preparation = operations(state, wires[: state.size], native=self._simulated, first=True)
        requests = [
            Request(
                preparation + [_TURNS[k][0](_TURNS[k][1], wires[w]) for w, k in enumerate(setting)],
                wires[:count],
                shots,
                {"setting": "".join("XYZ"[k] for k in setting), "queries": cost},
            )
            for setting in itertools.product(range(3), repeat=count)
        ]
        before, table = self._device.log.spent, np.zeros((len(requests), 2**count))
        for row, counts in zip(table, self._device.counts(requests), strict=True):
            row[[int(outcome, 2) for outcome in counts]] = list(counts.values())
        self.runs += cost * (self._device.log.spent - before)
        tensor = np.reshape(table / shots, (3,) * count + (2,) * count)
        bras = np.array([kind.compute_matrix(angle) for kind, angle in _TURNS])
        duals = np.einsum("soi,soj->soij", bras.conj(), bras) - np.eye(2) / 3
        for left in range(count, 0, -1):
            tensor = np.tensordot(tensor, duals, ((0, left), (0, 1)))
        matrix = tensor.transpose([*range(0, 2 * count, 2), *range(1, 2 * count, 2)])
        return matrix.reshape(2**count, -1)

    def ket(self, state: Routine, shots: int, cost: int = 1) -> np.ndarray:
        """The leading eigenvector of the linear inversion, from `shots` in each setting."""
        return np.linalg.eigh(self._inverted(state, state.size, shots, cost))[1][:, -1]

    def density(self, copy: Copy, shots: int) -> np.ndarray:
        """The density matrix that is nearest to the linear inversion."""
        return nearest_state(self._inverted(copy.circuit, copy.kept, shots))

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


def _turned(origin: np.ndarray, ket: np.ndarray, factor: float) -> np.ndarray:
    """The ket in the plane of the two whose angle from `origin` is `factor` times that of `ket`."""
    overlap = np.vdot(origin, ket)
    across = (ket - overlap * origin) * np.exp(-1j * np.angle(overlap))
    sine = float(np.linalg.norm(across))
    angle = factor * math.atan2(sine, abs(overlap))
    result = math.cos(angle) * origin + math.sin(angle) * across / (sine or 1)
    return result / np.linalg.norm(result)
