"""Running an estimator's circuits on a device."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.devices.executor import Executor
from pl_uhlmann.estimation.inputs import device_labels
from pl_uhlmann.estimation.trials import Trial
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.overlap import DiagonalExpectation, all_zero
from pl_uhlmann.templates.registers import Labels
from pl_uhlmann.typing import WiresLike


@dataclass(frozen=True)
class DeviceRunner:
    device: Executor
    state_wires: Labels
    work_wires: WiresLike
    bar: tqdm

    @property
    def least_shots(self) -> int:
        return self.device.least_shots

    def _labels(self, count: int) -> Labels:
        return device_labels(self.device, self.state_wires, self.work_wires, count)

    def _execute(self, routine: Routine, wires: Labels, measurement: Any, shots: int) -> Any:
        tape = qml.tape.QuantumScript([Subcircuit(routine, wires)], [measurement], shots=shots)
        (result,) = self.device([tape])
        self.bar.update()
        return result

    def hits(self, trial: Trial, rounds: int, shots: int) -> int:
        wires = self._labels(trial.routine.size)
        watched = [wires[k] for k in trial.watched]
        zeros = DiagonalExpectation(all_zero(watched))
        count = round(shots * float(self._execute(trial.routine, wires, zeros, shots)))
        return shots - count if trial.value else count

    def readings(self, routine: Routine, bits: int, shots: int) -> np.ndarray:
        labels = self._labels(routine.size)
        readout = labels[-bits:]
        # Frequencies, because Braket returns no samples without an observable.
        shares = self._execute(routine, readout + labels[:-bits], qml.probs(readout), shots)
        return np.repeat(np.arange(2**bits), np.rint(shots * np.asarray(shares)).astype(int))
