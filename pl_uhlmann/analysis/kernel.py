"""All the fidelities between two lists of states, for kernel methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, fraction, require_memory
from pl_uhlmann._tapes import rebuild_tape, tabulate_results
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.analysis.data_sets import DataSet
from pl_uhlmann.analysis.executors import Spread, spreader
from pl_uhlmann.analysis.pairwise import Pairs, pairwise_matrix
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.routine import Routine, split_params, without_gradient
from pl_uhlmann.devices.qubit import UhlmannQubit
from pl_uhlmann.engines.api import FRAMEWORK_AT_ANY_DEPTH, Backend, Simulation, forecast
from pl_uhlmann.engines.base import Engine, PreparedState
from pl_uhlmann.engines.task import Context, Method, Preparation, Task
from pl_uhlmann.linalg.arrays import Array, as_complex, as_real, is_traced, namespace, stack_many
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.mps import Truncation
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import Labels, further_wires
from pl_uhlmann.typing import DeviceLike, State, WiresLike


def fidelity_matrix(
    states: Sequence[State] | State,
    system_wires: WiresLike,
    purifying_wires: WiresLike | None = None,
    *,
    others: Sequence[State] | State | None = None,
    delta: float = 0.0,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    backend: DeviceLike = "lightning.qubit",
    executor: Any = None,
    progress: bool = True,
) -> Array:
    """The matrix of what `fidelity` measures between every two states, each simulated once.

    States with trainable parameters are simulated in this process, whatever the `executor`.

    Args:
        states: Circuits with or without noise, state vectors, density matrices or quimb's matrix
            product states, one for each row. Or one quantum function or tape whose gates hold a
            batch, with a row for each entry. That is traced only once under `jax.jit`.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system. None takes every other wire that a
            circuit acts on, and for an array as many as it needs.
        others: The states for the columns, if they are not the same.
        delta: The circuit's error. The default, 0, gives the exact F.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        degree: An odd degree of the polynomial, in place of the one that `delta` gives.
        backend: The simulator: a device, or its name. "mps" holds matrix product states.
        executor: One of `pennylane.concurrency.executors`, or the name of one. With "mpi4py_comm",
            every process of an MPI run calls this and gets the whole matrix.
        progress: Whether to show a progress bar on long runs.

    Returns:
        The fidelities, with a row for each of `states` and a column for each of `others`.

    Raises:
        TooLargeError: If the states do not fit in this machine's memory.

    >>> pu.fidelity_matrix([qml.RY(x, 0) for x in (0, np.pi / 2)], [0], [1]).round(3)
    array([[1. , 0.5],
           [0.5, 1. ]])
    >>> pu.fidelity_matrix(lambda: qml.IsingXX(np.array([0, np.pi / 3]), [0, 1]), [0]).round(3)
    array([[1.  , 0.75],
           [0.75, 1.  ]])
    """
    given = {"states": states} if others is None else {"states": states, "others": others}
    data = DataSet(given, system_wires, purifying_wires)
    context = _context_for(backend, data.all_mps)
    simulator, dense = cast(Backend, context.backend), context.truncation is None
    if simulator.world is not None and executor is not None:
        raise ValueError(
            "backend runs under MPI, so all processes must simulate each state together, and "
            "executor would give them different ones. Use one or the other."
        )
    is_small = len(data.wires) <= FRAMEWORK_AT_ANY_DEPTH
    here = dense and executor is None and not simulator.chosen and is_small
    places, routines = data.routines(batched=here)
    system = len(data.system)
    most = 2 ** min(system, max(routine.size for routine in routines) - system)
    promise = read_promise(rank, s_min, "fidelity", most)
    accuracy = Accuracy(fraction("delta", delta, zero=True), promise, degree)
    traced = any(map(is_traced, split_params(routines)[0]))
    routines = routines if traced else without_gradient(routines)
    sites = context.sites_of(data.wires)
    method: Method | None = "backprop" if dense and (traced or here) else None

    def simulation_of(moved: Sequence[Routine]) -> Simulation:
        prepared = [Preparation.of_routine(routine, system, sites) for routine in moved]
        task = Task(prepared, method, "spectrum" if degree else "fidelity", all_pairs=accuracy)
        return Simulation(task, context)

    simulation = simulation_of(routines)
    pairs = Pairs(data.count, data.height, symmetric=others is None)

    def entries(moved: Sequence[Routine]) -> Array:
        if traced and not simulation.backpropagates:
            return _entries_on_device(moved, pairs, data, accuracy, backend)
        whole = simulation if moved is routines else simulation_of(moved)
        with spreader(None if traced else executor, progress) as spread:
            job = partial(_entries, places, pairs, spread, backend)
            if not whole.blocks:
                return job(whole, accuracy)
            share = Accuracy(accuracy.delta / len(whole.blocks))
            return math.prod(as_real(*(job(block, share) for block in whole.blocks)))

    keeps_weights = simulation.keeps_weights and simulation.engine.holds_noise
    return routine_from_inside(entries, routines, keeps_weights)


def _entries(
    places: list[list[int]],
    pairs: Pairs,
    spread: Spread,
    backend: DeviceLike,
    simulation: Simulation,
    accuracy: Accuracy,
) -> Array:
    """The matrix of the values of the `pairs`. `places` number each circuit's states."""
    engine, task, context = simulation.engine, simulation.task, simulation.context
    if not engine.holds_chains:
        width = max(len(state.wires) - len(state.environment) for state in task.preparations)
        require_memory(
            5 * COMPLEX_BYTES * pairs.count * 2**width,
            f"Holding {pairs.count} states on {width} wires",
            "Compute the matrix in blocks, with others=. For shallow circuits on a chain, use "
            'backend="mps".',
        )
    forecast(engine)
    longest = max(task.preparations, key=lambda preparation: len(preparation.sites))
    recipe = _Recipe(
        type(engine),
        replace(task, preparations=[longest]),
        None if context.backend is None else backend,
        context.truncation,
        context.exact_values,
    )
    prepared = spread(_prepare, list(task.preparations), recipe)
    if engine.holds_chains:
        rows, errors = zip(*spread(_rows, pairs.starts, (recipe, prepared, accuracy)), strict=True)
        context.note_error(*max(errors, key=_weight_of_error))
        return pairs.as_matrix(namespace(*rows).concatenate(list(rows)))
    stack = _stack(prepared, longest.kept, places)
    return pairwise_matrix(stack, pairs, Accuracy() if context.exact_values else accuracy, spread)


def _context_for(backend: DeviceLike, all_mps: bool) -> Context:
    """States that are all MPS stay so, unless the user chose another backend."""
    simulator = Backend(backend, np.random.default_rng())
    default = Truncation() if all_mps and not simulator.chosen else None
    return Context(backend=simulator, truncation=simulator.truncation or default)


@dataclass(frozen=True)
class _Recipe:
    """What a worker makes its own engine from, since a backend cannot be shared."""

    kind: type[Engine]
    task: Task
    backend: DeviceLike | None
    truncation: Truncation | None
    exact_values: bool

    def engine(self) -> Engine:
        context = Context(truncation=self.truncation, exact_values=self.exact_values)
        if self.backend is not None:
            context.backend = Backend(self.backend, context.rng)
        return self.kind(self.task, context)


def _prepare(preparations: list[Preparation], recipe: _Recipe) -> list[PreparedState]:
    engine = recipe.engine()
    return [engine.prepare(preparation).detached() for preparation in preparations]


def _rows(
    starts: list[tuple[int, int]], shared: tuple[_Recipe, list[PreparedState], Accuracy]
) -> list[tuple[Array, tuple[float, float]]]:
    """Pair by pair. Each row stands beside its worst error, since a worker cannot warn."""
    recipe, states, accuracy = shared
    engine, rows = recipe.engine(), []
    for row, start in starts:
        values, errors = [], []
        for sigma in states[start:]:
            pair = engine.compare(states[row], sigma, engine.task.preparations[0].kept)
            values.append(pair.value(accuracy))
            errors.append(pair.error)
        rows.append((stack_many(as_real(*values)), max(errors, key=_weight_of_error)))
    return rows


def _weight_of_error(error: tuple[float, float]) -> float:
    """How much a bound on the error matters, beside the value that it belongs to."""
    return error[0] / min(max(error[1], 1e-17), 1e-3)


def _stack(states: list[PreparedState], system: Labels, places: list[list[int]]) -> Reduced:
    """Dense states as one batch, in the order of their `places`."""
    reduced = [state.reduced(system) for state in states]
    factors = all(state.is_factor for state in reduced)
    columns = max(state.array.shape[-1] for state in reduced)
    arrays = [padded(s.array, columns) if factors else s.density for s in reduced]
    xp = namespace(*arrays)
    batches = []
    for array, numbers in zip(as_complex(*arrays), places, strict=True):
        batch = xp.reshape(array, (-1, *array.shape[-2:]))
        # A circuit's batch may lie in another of the independent blocks.
        batches.append(batch if len(batch) == len(numbers) else batch[np.zeros(len(numbers), int)])
    whole = xp.concatenate(batches)[np.argsort(np.concatenate(places))]
    return Reduced(whole, factors, max(state.rounding for state in reduced))


@qml.QueuingManager.stop_recording()
def _entries_on_device(
    routines: Sequence[Routine],
    pairs: Pairs,
    data: DataSet,
    accuracy: Accuracy,
    backend: DeviceLike,
) -> Array:
    """One tape for each row, so that the device's adjoint method gives the derivatives."""
    wires, system = data.wires, len(data.system)
    labels = wires + further_wires(
        wires, max(0, max(r.size for r in routines) - len(wires)), None, None
    )
    measured = [
        FidelityMP.of(Comparison((Oracle(routine, routine.size),), system, accuracy), wires)
        for routine in routines
    ]
    tapes = [
        rebuild_tape(
            QuantumScript([Subcircuit(routines[row], labels[: routines[row].size])], measured[k:])
        )
        for row, k in pairs.starts
    ]
    results = qml.execute(tapes, UhlmannQubit(labels, backend=backend), diff_method="adjoint")
    rows = [tabulate_results(tape, result)[0] for tape, result in zip(tapes, results, strict=True)]
    return pairs.as_matrix(stack_many(as_real(*(entry for row in rows for entry in row))))
