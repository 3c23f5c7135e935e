"""All the fidelities between two lists of states, for kernel methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, fraction, require_memory
from pl_uhlmann._tapes import rebuild_tape, tabulate_results
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.access.states import (
    circuits_among,
    read_circuit,
    read_preparation,
    reconcile_subsystem_order,
    refuse_batches,
)
from pl_uhlmann.access.wires import warn_of_idle_wires
from pl_uhlmann.analysis.broadcasting import stacked_circuits
from pl_uhlmann.analysis.executors import spreader
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.routine import Routine, split_params, without_gradient
from pl_uhlmann.closed_forms.circuit_value import circuit_value
from pl_uhlmann.devices.qubit import UhlmannQubit
from pl_uhlmann.engines.api import FRAMEWORK_AT_ANY_DEPTH, Backend, engine_for
from pl_uhlmann.engines.base import Engine, PreparedState
from pl_uhlmann.engines.task import Context, Method, Preparation, Task
from pl_uhlmann.linalg.arrays import Array, as_complex, as_real, is_traced, namespace, stack_many
from pl_uhlmann.linalg.factored_fidelity import Reduced, pair_of
from pl_uhlmann.linalg.mps import Truncation
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.measurements.process import Comparison, FidelityMP
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.readers.mps import is_mps
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import Labels, further_wires, read_parties
from pl_uhlmann.typing import ArrayState, DeviceLike, State, WiresLike


def fidelity_matrix(
    states: Sequence[State] | ArrayState,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    others: Sequence[State] | ArrayState | None = None,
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
            product states, one for each row.
        system_wires: The wires of the system.
        purifying_wires: The wires of the purifying system.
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
    """
    system, purifying = read_parties(system_wires, purifying_wires)
    lists: dict[str, Any] = (
        {"states": states} if others is None else {"states": states, "others": others}
    )
    for name, items in lists.items():
        if not hasattr(items, "__len__") or not len(items):
            raise ValueError(f"{name} must be a list of at least one state, got {items!r}.")
    count = sum(map(len, lists.values()))
    named = {f"{name}[{k}]": items[k] for name, items in lists.items() for k in range(len(items))}
    context = _context_for(backend, all(map(_begins_as_mps, named.values())))
    simulator, width = cast(Backend, context.backend), len(system + purifying)
    if simulator.world is not None and executor is not None:
        raise ValueError(
            "backend runs under MPI, so all processes must simulate each state together, and "
            "executor would give them different ones. Use one or the other."
        )
    dense = context.truncation is None
    if dense:
        require_memory(
            5 * COMPLEX_BYTES * count * 2**width,
            f"Holding {count} states on {width} wires",
            "Compute the matrix in blocks, with others=. For shallow circuits on a chain, use "
            'backend="mps".',
        )
    here = dense and executor is None and not simulator.chosen and width <= FRAMEWORK_AT_ANY_DEPTH
    named = reconcile_subsystem_order(named, system + purifying)
    groups = _read_groups(named, system, purifying, here)
    routines = [routine for _, routine in groups]
    most = 2 ** min(len(system), max(routine.size for routine in routines) - len(system))
    promise = read_promise(rank, s_min, "fidelity", most)
    accuracy = Accuracy(fraction("delta", delta, zero=True), promise, degree)
    traced = any(map(is_traced, split_params(tuple(routines))[0]))
    routines = routines if traced else list(map(without_gradient, routines))
    # Each row starts at the first of `others`, or without them at the diagonal.
    height = len(lists["states"])
    starts = [(row, row if others is None else height) for row in range(height)]
    sites = context.sites_of(system + purifying)

    def prepared_by(given: Sequence[Routine]) -> list[Preparation]:
        return [Preparation.of_routine(routine, len(system), sites) for routine in given]

    method: Method | None = "backprop" if dense and (traced or here) else None
    task = Task(prepared_by(routines), method, needs="spectrum" if degree else "fidelity")
    engine = engine_for(task, context)
    kind, task = type(engine), engine.task
    longest = max(task.preparations, key=lambda preparation: len(preparation.sites))
    recipe = _Recipe(kind, replace(task, preparations=[longest]), backend, not dense)

    def all_rows(given: Sequence[Routine]) -> tuple[Array, ...]:
        if traced and not kind.backpropagates:
            return tuple(_rows_on_device(given, starts, system, purifying, accuracy, backend))
        moved = (
            engine_for(replace(task, preparations=prepared_by(given)), context)
            if traced
            else engine
        )
        preparations = list(moved.task.preparations)
        with spreader(None if traced else executor, progress) as spread:
            prepared = spread(_prepare, preparations, recipe)
            if not kind.holds_chains:
                stack = _stack(prepared, longest.kept, [k for keys, _ in groups for k in keys])
                return tuple(spread(_stacked_rows, starts, (stack, accuracy)))
            values, errors = zip(*spread(_rows, starts, (recipe, prepared, accuracy)), strict=True)
        context.note_error(*max(errors, key=_weight_of_error))
        return values

    keeps_weights = kind.holds_chains and kind.holds_noise
    rows = (
        routine_from_inside(all_rows, tuple(routines), keeps_weights)
        if traced
        else all_rows(routines)
    )
    xp = namespace(*rows)
    if others is not None:
        return xp.stack(list(rows))
    places = np.zeros((count, count), dtype=int)
    places[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
    return xp.concatenate(list(rows))[np.maximum(places, places.T)]


def _read_groups(
    states: dict[str, Any], system: Labels, purifying: Labels, stack: bool
) -> list[tuple[list[int], Routine]]:
    """The states' places in the list, and a routine that prepares those, as a batch if several."""
    names, items = list(states), list(states.values())
    named = circuits_among(states)
    warn_of_idle_wires(system, named.values(), len(named) == len(states))
    circuits = {k: named[name] for k, name in enumerate(names) if name in named}
    stacks = stacked_circuits(circuits) if stack else []
    groups: list[tuple[list[int], Routine]] = [
        (keys, read_circuit(names[keys[0]], ops, system, purifying, grow=True))
        for keys, ops in stacks
    ]
    for k in sorted(set(range(len(items))).difference(*(keys for keys, _ in stacks))):
        if k in circuits:
            routine = read_circuit(names[k], circuits[k], system, purifying, grow=True)
        else:
            routine = read_preparation(names[k], items[k], system, purifying)
        refuse_batches("an item of states", routine)
        groups.append(([k], routine))
    return groups


def _begins_as_mps(state: Any) -> bool:
    return is_mps(state[0] if isinstance(state, (list, tuple)) and state else state)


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
    backend: DeviceLike
    all_mps: bool

    def engine(self) -> Engine:
        return self.kind(self.task, _context_for(self.backend, self.all_mps))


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


def _stack(states: list[PreparedState], system: Labels, places: list[int]) -> Reduced:
    """Dense states as one batch, in the order of their `places`."""
    reduced = [state.reduced(system) for state in states]
    factors = all(state.is_factor for state in reduced)
    columns = max(state.array.shape[-1] for state in reduced)
    arrays = [padded(s.array, columns) if factors else s.density for s in reduced]
    xp = namespace(*arrays)
    stack = xp.concatenate([xp.reshape(a, (-1, *a.shape[-2:])) for a in as_complex(*arrays)])
    return Reduced(stack[np.argsort(places)], factors)


def _stacked_rows(starts: list[tuple[int, int]], shared: tuple[Reduced, Accuracy]) -> list[Array]:
    """A whole row at a time, by broadcasting."""
    (stack, factors), accuracy = shared
    pairs = (
        pair_of(Reduced(stack[row : row + 1], factors), Reduced(stack[k:], factors))
        for row, k in starts
    )
    return [circuit_value(pair, accuracy) for pair in pairs]


@qml.QueuingManager.stop_recording()
def _rows_on_device(
    routines: Sequence[Routine],
    starts: list[tuple[int, int]],
    system: Labels,
    purifying: Labels,
    accuracy: Accuracy,
    backend: DeviceLike,
) -> list[Array]:
    """One tape for each row, so that the device's adjoint method gives the derivatives."""
    wires = system + purifying
    labels = wires + further_wires(wires, max(r.size for r in routines) - len(wires), None, None)
    measured = [
        FidelityMP.of(Comparison((Oracle(routine, routine.size),), len(system), accuracy), wires)
        for routine in routines
    ]
    tapes = [
        rebuild_tape(
            QuantumScript([Subcircuit(routines[row], labels[: routines[row].size])], measured[k:])
        )
        for row, k in starts
    ]
    results = qml.execute(tapes, UhlmannQubit(labels, backend=backend), diff_method="adjoint")
    rows = [tabulate_results(tape, result)[0] for tape, result in zip(tapes, results, strict=True)]
    entries = as_real(*(entry for row in rows for entry in row))
    whole, ends = namespace(*entries).stack(entries), np.cumsum(list(map(len, rows))).tolist()
    return [whole[end - len(row) : end] for end, row in zip(ends, rows, strict=True)]
