"""Running an estimator's circuits on a device."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.devices.executor import Executor, Request
from pl_uhlmann.estimation.inputs import device_labels
from pl_uhlmann.estimation.trials import Trial
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import Labels
from pl_uhlmann.typing import WiresLike


@dataclass(frozen=True)
class DeviceRunner:
    device: Executor
    state_wires: Labels
    work_wires: WiresLike

    @property
    def least_shots(self) -> int:
        return self.device.least_shots

    @property
    def spent(self) -> int:
        return self.device.log.spent

    def _labels(self, count: int) -> Labels:
        return device_labels(self.device, self.state_wires, self.work_wires, count)

    def hits(self, trial: Trial, about: Mapping[str, int], shots: int) -> int:
        wires = self._labels(trial.routine.size)
        watched = tuple(wires[k] for k in trial.watched)
        request = Request([Subcircuit(trial.routine, wires)], watched, shots, about, True)
        count = self.device.counts([request])[0]["0" * len(watched)]
        return shots - count if trial.value else count

    def readings(self, routine: Routine, about: Mapping[str, int], shots: int) -> np.ndarray:
        labels, bits = self._labels(routine.size), about["bits"]
        operation = Subcircuit(routine, labels[-bits:] + labels[:-bits])
        (counts,) = self.device.counts([Request([operation], labels[-bits:], shots, about)])
        return np.sort([int(outcome, 2) for outcome in counts.elements()])
