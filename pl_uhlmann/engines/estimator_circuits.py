"""Measurement results from a known distribution of outcomes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import measure_final_state
from pennylane.measurements import CountsMP, ProbabilityMP, SampleMP
from pennylane.tape import QuantumScript

from pl_uhlmann.templates.amplification import PhaseEstimation
from pl_uhlmann.templates.base import Template


def lone_routine(tape: QuantumScript) -> Any:
    """The layout of the tape's only operation, if that is a template."""
    lone = len(tape.operations) == 1 and isinstance(tape[0], Template)
    return tape[0].hyperparameters["layout"] if lone else None


def readout_wires(tape: QuantumScript) -> Sequence[Hashable] | None:
    """The estimation wires, if the tape is one phase estimation and reads nothing else."""
    if not isinstance(routine := lone_routine(tape), PhaseEstimation):
        return None
    wires = tape[0].wires[: routine.bits]
    plain = all(
        type(m) in (ProbabilityMP, SampleMP, CountsMP)
        and m.obs is None
        and m.wires
        and wires.contains_wires(m.wires)
        for m in tape.measurements
    )
    return wires if plain else None


def measurements_on(tape: QuantumScript, wires: Sequence[Hashable]) -> QuantumScript:
    """The tape's measurements alone, with `wires` renamed 0, 1, 2, …."""
    renamed = {wire: k for k, wire in enumerate(wires)}
    ops = [qml.Identity(k) for k in range(len(wires))]
    return QuantumScript(ops, [m.map_wires(renamed) for m in tape.measurements], tape.shots)


def read_out(
    tape: QuantumScript,
    wires: Sequence[Hashable],
    distribution: np.ndarray,
    rng: np.random.Generator,
) -> Any:
    state = np.sqrt(distribution).reshape((2,) * len(wires))
    return measure_final_state(measurements_on(tape, wires), state, False, rng=rng)
