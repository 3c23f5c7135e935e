"""A tape's results, from one prepared body and each of its targets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript

from pl_uhlmann.engines.api import engine_for
from pl_uhlmann.engines.base import Engine, PreparedState, frequencies
from pl_uhlmann.engines.task import Context, Method, Task
from pl_uhlmann.math.arrays import Array, as_complex, namespace
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.results import Table, nest_results


def run_tape(
    tape: QuantumScript, context: Context, method: Method | None = None, **options: Any
) -> Any:
    """Every measurement must name its wires. `method` and `options` are those of `Task`."""
    task = Task.of(tape, context, method, **options)
    engine = engine_for(task, context)
    states = map(engine.prepare, task.preparations)
    body = next(states)
    if _is_one_histogram(tape):  # whose counts are drawn at once, however many the shots
        ((exact,),) = body.measure(tape.copy(shots=None), context.rng)
        shots, exact = tape.shots.total_shots, np.maximum(np.asarray(exact, dtype=float), 0)
        return context.rng.multinomial(shots, exact / exact.sum(-1, keepdims=True)) / shots
    if not task.compares:
        return nest_results(body.measure(tape, context.rng))
    table: Table = [[] for _ in range(max(1, tape.shots.num_copies))]
    if others := [m for m in tape.measurements if not isinstance(m, FidelityMP)]:
        table = body.measure(QuantumScript([], others, tape.shots), context.rng)
    for position, measured in enumerate(tape.measurements):
        if isinstance(measured, FidelityMP):
            value = _fidelity(engine, body, states, measured)
            for row, entry in zip(table, frequencies(value, tape.shots, context.rng), strict=True):
                row.insert(position, entry)
    return nest_results(table)


def _is_one_histogram(tape: QuantumScript) -> bool:
    if not tape.shots or tape.shots.has_partitioned_shots or len(tape.measurements) != 1:
        return False
    (measured,) = tape.measurements
    plain = type(measured) is ProbabilityMP and measured.obs is None and measured.mv is None
    return plain and tape.shots.total_shots > max(10**4, 4 ** len(measured.wires))


def _fidelity(
    engine: Engine, body: PreparedState, targets: Iterator[PreparedState], measured: FidelityMP
) -> Array:
    layout, values = measured.layout, []
    for k in range(len(layout.targets)):
        rho = body.entry(k) if layout.listed else body
        pair = engine.compare(rho, next(targets), measured.system_wires)
        engine.context.note_error(*pair.error)
        values.append(pair.value(layout.accuracy))
    if not layout.listed:
        return values[0]
    xp = namespace(*values)
    return xp.real(xp.stack(list(as_complex(*values))))
