"""The one way into the engines.

A caller says which states it has and what it needs of them, and the problem decides which engine
runs. An import contract keeps every other package from naming an engine or the chooser.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines import select
from pl_uhlmann.engines.backend.device import DEFAULT_BACKEND, Backend, defers
from pl_uhlmann.engines.base import Engine, StatePair
from pl_uhlmann.engines.dense.density import engine as density
from pl_uhlmann.engines.task import Context, Needs, Preparation, Task
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.qsp.accuracy import Accuracy

__all__ = ["DEFAULT_BACKEND", "Backend", "defers"]


def engine_for(task: Task, context: Context) -> Engine:
    """The engine for a caller that measures, differentiates or shares out the states itself."""
    return select.select_engine(task, context)


def compare(task: Task, context: Context) -> StatePair:
    """The task's two states, on the wires that they keep."""
    engine = engine_for(task, context)
    rho, sigma = map(engine.prepare, task.preparations)
    return engine.compare(rho, sigma, task.preparations[0].kept)


def compare_routines(
    routines: Sequence[Routine],
    system: int,
    sites: Sequence[int],
    context: Context,
    needs: Needs = "fidelity",
) -> StatePair:
    """Two states whose first `system` wires are the system. Wire k of each lies on `sites[k]`."""
    states = [Preparation.of_routine(routine, system, sites) for routine in routines]
    return compare(Task(states, needs=needs), context)


def exact_fidelity(
    routines: Sequence[Routine], system: int, sites: Sequence[int], context: Context
) -> Array:
    """F of the states of `compare_routines`, with its derivatives. The context has no backend."""
    task = Task([Preparation.of_routine(routine, system, sites) for routine in routines])
    return routine_from_inside(
        lambda moved: compare_routines(moved, system, sites, context).value(Accuracy()),
        tuple(routines),
        keeps_weights=engine_for(task, context).holds_chains,
    )


def reduced(preparation: Preparation, context: Context | None = None) -> Reduced:
    """The state of the kept wires, as an array that carries its framework's derivatives."""
    arrays = Context() if context is None else replace(context, truncation=None)
    engine = engine_for(Task([preparation]), arrays)
    return engine.prepare(preparation).reduced(preparation.kept)


def purification(routine: Routine, system: int) -> Array:
    """The very ket that a routine prepares, with its first `system` wires as the rows."""
    wires = tuple(range(routine.size))
    whole = Preparation(routine, wires, wires[:system], purified=True)
    return reduced(whole, Context(densities=False)).array


def transition(moved: Preparation, fixed: Preparation, vectors: np.ndarray) -> np.ndarray:
    """⟨v| Tr_B |moved⟩⟨fixed| |v⟩ for each column v, from one circuit at two settings."""
    return density.transition(moved, fixed, vectors)
