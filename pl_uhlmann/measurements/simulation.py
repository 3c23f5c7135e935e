"""A tape's results, from one prepared body and each of its targets."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table, nest_results
from pl_uhlmann.circuits.edges import from_inside, noise_strengths, strengths_of_kind
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.engines.api import Simulation
from pl_uhlmann.engines.task import Context, Method
from pl_uhlmann.linalg.arrays import Array, as_complex, is_traced, namespace
from pl_uhlmann.measurements.of_states import frequencies, measure_state
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.measurements.pure_states import accuracies
from pl_uhlmann.measurements.replays import replayed
from pl_uhlmann.measurements.tasks import task_of
from pl_uhlmann.templates.base import RoutineHolder, Template


def run_tape(
    tape: QuantumScript, context: Context, method: Method | None = None, **options: Any
) -> Any:
    """Every measurement must name its wires. `method` and `options` are those of `Task`."""
    by_engine = partial(_run_on_engine, context=context, method=method, options=options)
    # Any other method is followed by a gradient that an engine's own states must give.
    may_replay = method == "backprop" or context.backend is None
    result = replayed(tape, context, by_engine) if may_replay else None
    return by_engine(tape) if result is None else result


def _run_on_engine(
    tape: QuantumScript, context: Context, method: Method | None, options: dict[str, Any]
) -> Any:
    simulation = Simulation(task_of(tape, context, method, **options), context)

    def run(moved: QuantumScript) -> Any:
        if moved is tape:
            return _results(tape, simulation)
        return _results(moved, Simulation(task_of(moved, context, method, **options), context))

    return tape_from_inside(run, tape, simulation.keeps_weights, simulation.ignores_delta)


def tape_from_inside(
    run: Callable[[QuantumScript], Any],
    tape: QuantumScript,
    keeps_weights: bool = False,
    ignores_delta: bool = False,
) -> Any:
    """`from_inside`, for a tape. Only an exact F, or a template's formula, takes such roots."""
    if tape.shots or not (strengths := list(_strengths(tape))):
        return run(tape)
    roots = any(
        ignores_delta or own.exact
        for m in fidelities(tape)
        for own in accuracies(tape.operations, m)
    )
    if not (roots or any(isinstance(op, Template) for op in tape.operations)):
        return run(tape)

    data = tape.data

    def of_numbers(numbers: Sequence[Array]) -> Any:
        if numbers is data:
            return run(tape)
        with qml.QueuingManager.stop_recording():
            return run(tape.bind_new_parameters(numbers, range(len(data))))

    return from_inside(of_numbers, data, strengths, keeps_weights)


def _strengths(tape: QuantumScript) -> Iterator[int]:
    """The places of traced strengths among the tape's numbers, in templates and targets too."""
    start = 0
    for item in tape.circuit:
        holder: Any = item if isinstance(item, Operator) else item.obs
        count = 0 if holder is None else len(holder.data)
        if count and type(item) not in ELEMENTARY and any(map(is_traced, holder.data)):
            if isinstance(item, qml.operation.Channel) and max(item.ndim_params) < 2:
                yield from (start + k for k in strengths_of_kind(type(item), count))
            elif isinstance(holder, RoutineHolder):
                yield from (start + k for k in noise_strengths(holder.hyperparameters["layout"]))
        start += count


def _results(tape: QuantumScript, simulation: Simulation) -> Any:
    engine = simulation.engine
    task, rng = engine.task, engine.context.rng
    if tape.shots and task.postselects and task.options.get("postselect_mode") != "fill-shots":
        tape = _with_shots_that_pass(tape, simulation.first.success, rng)
    if _is_one_histogram(tape):  # whose counts are drawn at once, however many the shots
        ((exact,),) = measure_state(simulation.first, tape.copy(shots=None), rng)
        shots, exact = tape.shots.total_shots, np.maximum(np.asarray(exact, dtype=float), 0)
        return rng.multinomial(shots, exact / exact.sum(-1, keepdims=True)) / shots
    table: Table = [[] for _ in range(max(1, tape.shots.num_copies))]
    if task.measurements:
        others = QuantumScript([], task.measurements, tape.shots)
        noisy_chain = engine.holds_chains and engine.holds_noise
        table = measure_state(simulation.first, others, rng, jointly=not noisy_chain)
    values = simulation.values()
    for position, measured in enumerate(tape.measurements):
        if isinstance(measured, FidelityMP):
            value = _of_targets(measured, values)
            for row, entry in zip(table, frequencies(value, tape.shots, rng), strict=True):
                row.insert(position, entry)
    return nest_results(table)


def _with_shots_that_pass(
    tape: QuantumScript, success: Array, rng: np.random.Generator
) -> QuantumScript:
    """As on a machine, a shot that fails a postselection is lost."""
    if (probability := float(qml.math.to_numpy(success))) >= 1:
        return tape
    passed = [int(rng.binomial(count, probability)) for count in tape.shots]
    if not all(passed):
        raise ValueError(
            f"None of {min(tape.shots)} shots passed the postselection, which has the probability "
            f'{probability:.2g}. Take more shots, or set postselect_mode="fill-shots".'
        )
    return tape.copy(shots=passed)


def _is_one_histogram(tape: QuantumScript) -> bool:
    if not tape.shots or tape.shots.has_partitioned_shots or len(tape.measurements) != 1:
        return False
    (measured,) = tape.measurements
    plain = type(measured) is ProbabilityMP and measured.obs is None and measured.mv is None
    return plain and tape.shots.total_shots > max(10**4, 4 ** len(measured.wires))


def _of_targets(measured: FidelityMP, values: Iterator[Array]) -> Array:
    """The next of the `values`, or for a list of targets the next few as one array."""
    if not measured.layout.listed:
        return next(values)
    each = [next(values) for _ in measured.layout.targets]
    xp = namespace(*each)
    return xp.real(xp.stack(list(as_complex(*each))))
