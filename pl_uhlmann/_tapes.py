"""Taking a tape's results apart, and putting them together again."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import pennylane as qml
from pennylane.tape import QuantumScript

Table: TypeAlias = list[list[Any]]
"""Results by entry of the shot vector, and then by measurement."""

Batch: TypeAlias = tuple[Sequence[QuantumScript], Callable[[Any], Any]]
"""What a transform returns: tapes, and what makes one result of theirs."""


def unwrap_single(items: Sequence[Any]) -> Any:
    """PennyLane's results are tuples, unless there is only one."""
    return items[0] if len(items) == 1 else tuple(items)


def tabulate_results(tape: QuantumScript, result: Any) -> Table:
    rows = result if tape.shots.has_partitioned_shots else [result]
    return [list(row) if len(tape.measurements) > 1 else [row] for row in rows]


def nest_results(table: Table) -> Any:
    return unwrap_single([unwrap_single(row) for row in table])


def wrap_tape(tape: QuantumScript) -> Batch:
    return [tape], lambda results: results[0]


def rebuild_tape(tape: QuantumScript, **changes: Any) -> QuantumScript:
    """A copy with these changes, which knows what in it is trainable."""
    result = QuantumScript(
        changes.get("operations", tape.operations),
        changes.get("measurements", tape.measurements),
        tape.shots,
    )
    result.trainable_params = qml.math.get_trainable_indices(result.get_parameters(False))
    return result


def gather_results(tapes: Sequence[QuantumScript], places: Sequence[Any]) -> Batch:
    """`places` says where each result is: a (tape, measurement) pair, or a list to be stacked."""

    def gather(results: Sequence[Any]) -> Any:
        def pick(rows: Sequence[list[Any]], place: Any) -> Any:
            if isinstance(place, list):
                return _stacked([pick(rows, entry) for entry in place])
            return rows[place[0]][place[1]]

        tables = map(tabulate_results, tapes, results)
        return nest_results([[pick(rows, p) for p in places] for rows in zip(*tables, strict=True)])

    return tapes, gather


def _stacked(items: list[Any]) -> Any:
    return items if isinstance(items[0], dict) else qml.math.stack(items)


def in_turn(tape: QuantumScript, *transforms: Any) -> Batch:
    """What these transforms make of the tape, one after another, as one transform returns it."""
    tapes, combine = qml.CompilePipeline(*transforms)([tape])
    return tapes, lambda results: combine(results)[0]
