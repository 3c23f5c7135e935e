"""Running an estimator's circuits on a device."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.routine import Block, Routine
from pl_uhlmann.estimation.inputs import device_labels
from pl_uhlmann.estimation.trials import Trial
from pl_uhlmann.services.executor import Executor, Request
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import Labels, count_given
from pl_uhlmann.templates.spectral import SpectralReadings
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
        request = Request(self.device.applying(trial.routine, wires), watched, shots, about, True)
        count = self.device.counts([request])[0]["0" * len(watched)]
        return shots - count if trial.value else count

    def readings(self, routine: Routine, about: Mapping[str, int], shots: int) -> np.ndarray:
        labels, bits = self._labels(routine.size), about["bits"]
        ops = self.device.applying(routine, labels[-bits:] + labels[:-bits])
        (counts,) = self.device.counts([Request(ops, labels[-bits:], shots, about)])
        return np.sort([int(outcome, 2) for outcome in counts.elements()])

    def spare_beside(self, circuit: SpectralReadings) -> int:
        """How many of the user's work wires that circuit leaves over."""
        needed = circuit.fewest_wires if self.device.can_reset else circuit.size
        return max(0, len(self.state_wires) + count_given(self.work_wires) - needed)

    def clock_readings(self, circuit: SpectralReadings) -> np.ndarray:
        """The outcome of each clock, in one shot."""
        clock = circuit.selection.clock
        about = {"clock": clock.size, "offsets": circuit.offsets}
        reuse = self.device.can_reset and len(circuit.offsets) > 1
        labels = self._labels(circuit.fewest_wires if reuse else circuit.size)
        self.device.require_room(len(labels), 'The circuit of method="spectral"')
        if reuse:
            request = _one_after_another(circuit, labels, about)
        else:
            clocks = tuple(labels[wire] for wire in circuit.clock_wires)
            request = Request(self.device.applying(circuit, labels), clocks, 1, about)
        (bits,) = self.device.counts([request])[0].elements()
        return np.array([int(bits[k : k + clock.bits], 2) for k in range(0, len(bits), clock.bits)])


def _one_after_another(
    circuit: SpectralReadings, labels: Labels, about: Mapping[str, Any]
) -> Request:
    """Each clock is read in mid-circuit, and its wires and the state's are reset for the next."""
    ops: list[Any] = [Subcircuit(Block(len(labels), tuple(circuit.opening)), labels)]
    state, _, clock, _ = ([labels[wire] for wire in own] for own in circuit.wires_of(0))
    outcomes = []
    for index in range(len(circuit.offsets)):
        steps = tuple(circuit.reading(index, reuse=True))
        measured = [qml.measure(wire, reset=True) for wire in clock + state]
        ops += [
            Subcircuit(Block(len(labels), steps), labels),
            *(m.measurements[0] for m in measured),
        ]
        outcomes += measured[: len(clock)]
    return Request(ops, tuple(clock), 1, about, outcomes=outcomes)
