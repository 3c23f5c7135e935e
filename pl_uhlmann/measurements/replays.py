"""The commonest training step, with no task to read and no engine to choose.

That is one exact fidelity of a small plain circuit with a constant target, outside JAX.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.operators import wires_of_tape
from pl_uhlmann.engines.api import kept_target, replay_of
from pl_uhlmann.engines.task import Context
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.primitives import as_one_step, suits_numpy
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.pure_states import accuracies


def replayed(tape: QuantumScript, context: Context, run: Callable[[QuantumScript], Any]) -> Array:
    """The tape's result, or None if it is no such step. `run` serves for higher derivatives."""
    if tape.shots or list(map(type, tape.measurements)) != [FidelityMP]:
        return None
    ops, (measured,) = tape.operations, tape.measurements
    comparison = measured.comparison
    if comparison.listed or comparison.sampled or not accuracies(ops, measured)[0].exact:
        return None
    numbers = [number for op in ops for number in op.data]
    if not suits_numpy(numbers):
        return None
    replay = replay_of(ops, measured.system_wires, len(wires_of_tape(tape)), context)
    if replay is None:
        return None
    target = kept_target(comparison.targets[0].preparation, comparison.system)
    if target is None or not replay.suits(target):
        return None

    def traced(given: Sequence[Array]) -> Array:
        with qml.QueuingManager.stop_recording():
            return run(tape.bind_new_parameters(given, range(len(given))))

    return as_one_step(partial(replay, target), traced, numbers)
