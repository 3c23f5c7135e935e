"""The one way into the engines.

A caller says which states it has and what it needs of them, and the problem decides which engine
runs. An import contract keeps every other package from naming an engine or the chooser.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines import select
from pl_uhlmann.engines.backend.device import DEFAULT_BACKEND, Backend, defers
from pl_uhlmann.engines.base import REMEMBERED_WIRES, Engine, PreparedState, StatePair
from pl_uhlmann.engines.blocks import ProductPair
from pl_uhlmann.engines.dense.density import engine as density
from pl_uhlmann.engines.dense.lost_rank import mended_rounding, warn_of_lost_rank
from pl_uhlmann.engines.dense.replay import Replay, outline_of
from pl_uhlmann.engines.dense.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.forecast import forecast
from pl_uhlmann.engines.select import (
    DENSITY_IS_QUICK,
    DENSITY_IS_TRIED,
    FRAMEWORK_AT_ANY_DEPTH,
    VECTOR_FOR_MPS,
    formulas_are_cheaper,
    is_noisy,
    surely_backpropagates,
)
from pl_uhlmann.engines.task import Context, Needs, Pairing, Preparation, Task
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.remembered import Store
from pl_uhlmann.networks.superoperators import is_named
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.registers import Labels

__all__ = [
    "DEFAULT_BACKEND",
    "DENSITY_IS_QUICK",
    "DENSITY_IS_TRIED",
    "FRAMEWORK_AT_ANY_DEPTH",
    "REMEMBERED_WIRES",
    "VECTOR_FOR_MPS",
    "Backend",
    "Simulation",
    "compare_routines",
    "defers",
    "engine_for",
    "exact_fidelity",
    "forecast",
    "formulas_are_cheaper",
    "is_noisy",
    "kept_target",
    "mended_rounding",
    "purification",
    "reduced",
    "replay_of",
    "surely_backpropagates",
    "transition",
    "warn_of_lost_rank",
]


_REPLAYS = Store(most=64, room=2**26)
_BYTES_PER_GATE = 2**10  # of a replay, roughly


def engine_for(task: Task, context: Context) -> Engine:
    """The engine that would run the task. Nothing is simulated yet."""
    return select.select_engine(task, context)


class Simulation:
    """A task on its engine: the first state, and its comparison with each later one.

    This is the one comparison of circuits. It takes no tape, and is a plain function of the
    circuits' numbers, so that on an engine that backpropagates it can be jitted and differentiated.

    If the states fall into independent `blocks`, each is a simulation of its own. A caller that
    pairs the states itself then multiplies the blocks' values.
    """

    def __init__(self, task: Task, context: Context) -> None:
        self.engine = engine_for(task, context)
        self.task, self.context = self.engine.task, context
        # Every block is differentiated as the whole would be, and so gets no backend.
        self.blocks = [
            Simulation(block, replace(context, backend=None, exact_values=True))
            for block in select.select_blocks(self.engine)
        ]
        if not self.blocks:
            warn_of_lost_rank(self.task, context, isinstance(self.engine, StateVectorEngine))

    @property
    def backpropagates(self) -> bool:
        return self.engine.backpropagates or bool(self.blocks)

    @property
    def keeps_weights(self) -> bool:
        """Whether it works on amplitudes in double precision, and so sees noise however weak."""
        return self.engine.holds_chains and not self.blocks

    @property
    def ignores_delta(self) -> bool:
        """Whether F, or a bound on it, may stand in for the value of a circuit."""
        return self.engine.holds_chains or self.context.exact_values or bool(self.blocks)

    @cached_property
    def first(self) -> PreparedState:
        state = self.task.preparations[0]
        if self.blocks:  # it is then only measured
            wires = tuple(dict.fromkeys(w for m in self.task.measurements or () for w in m.wires))
            alone = replace(self.task, preparations=[replace(state, kept=wires)], pairings=())
            return Simulation(alone, replace(self.context, backend=None)).first
        forecast(self.engine)
        return self.engine.prepare(state)

    def pairs(self) -> Iterator[StatePair]:
        """One for each of the task's `pairings`. Only one later state is held at a time."""
        if self.blocks:
            values = [block._value for block in self.blocks]
            for pairs in zip(*(block.pairs() for block in self.blocks), strict=True):
                yield ProductPair(pairs, list(map(partial, values, pairs)))
            return
        _, *others = self.task.preparations
        for pairing, other in zip(self.task.pairings, others, strict=True):
            rho = self.first if pairing.entry is None else self.first.entry(pairing.entry)
            yield self.engine.compare(rho, self.engine.prepare_target(other), pairing.system)

    def values(self) -> Iterator[Array]:
        """F for each pair, or what the circuit of its accuracy measures."""
        for pairing, pair in zip(self.task.pairings, self.pairs(), strict=True):
            if not self.blocks:
                self.context.note_error(*pair.error)
            value = self._value(pair, pairing.accuracy)
            if self.blocks:  # each of which has given its own warning
                self.context.error_bound = max(self.context.error_bound, pair.error_bound)
            yield value

    def _value(self, pair: StatePair, accuracy: Accuracy) -> Array:
        is_array = not (self.engine.holds_chains or self.blocks)
        if is_array and self.context.exact_values and not accuracy.degree:
            return pair.value(Accuracy())  # F is its own best lower bound
        return pair.value(accuracy)


def replay_of(ops: Sequence[Any], system: Labels, width: int, context: Context) -> Replay | None:
    """For a body on `width` wires, if a dense engine would run it and it suits a `Replay`."""
    is_small = surely_backpropagates(width, any(map(is_named, ops)), context)
    if not is_small or (outline := outline_of(ops)) is None:
        return None
    read = partial(Replay.of, ops, system)
    return _REPLAYS.get((outline, system), read, _BYTES_PER_GATE * len(ops))


def kept_target(routine: Routine, system: int) -> Reduced | None:
    """The state of its first `system` wires, if it is a constant: an array, or a small circuit."""
    state = Preparation.of_routine(routine, system)
    if state.memo is None or (state.given is None and routine.size > select.VECTOR_IS_ALL_CALLS):
        return None
    if "reduced" not in state.memo:
        engine = engine_for(Task([state]), Context())
        prepared = engine.prepare_target(engine.task.preparations[0])
        state.memo["reduced"] = prepared.reduced(state.kept)
    return state.memo["reduced"]


def _task_of(
    routines: Sequence[Routine], system: int, sites: Sequence[int], needs: Needs = "fidelity"
) -> Task:
    states = [Preparation.of_routine(routine, system, sites) for routine in routines]
    return Task(states, needs=needs, pairings=[Pairing(states[0].kept, Accuracy())])


def compare_routines(
    routines: Sequence[Routine],
    system: int,
    sites: Sequence[int],
    context: Context,
    needs: Needs = "fidelity",
) -> StatePair:
    """Two states whose first `system` wires are the system. Wire k of each lies on `sites[k]`."""
    (pair,) = Simulation(_task_of(routines, system, sites, needs), context).pairs()
    return pair


def exact_fidelity(
    routines: Sequence[Routine], system: int, sites: Sequence[int], context: Context
) -> Array:
    """F of the states of `compare_routines`, with its derivatives. The context has no backend."""
    given = tuple(routines)
    simulation = Simulation(_task_of(given, system, sites), context)

    def value(moved: Sequence[Routine]) -> Array:
        if moved is given:
            return next(simulation.values())
        return next(Simulation(_task_of(moved, system, sites), context).values())

    return routine_from_inside(value, given, keeps_weights=simulation.keeps_weights)


def reduced(preparation: Preparation, context: Context | None = None) -> Reduced:
    """The state of the kept wires, as an array that carries its framework's derivatives."""
    arrays = Context() if context is None else replace(context, truncation=None)
    return Simulation(Task([preparation]), arrays).first.reduced(preparation.kept)


def purification(routine: Routine, system: int) -> Array:
    """The very ket that a routine prepares, with its first `system` wires as the rows."""
    whole = Preparation.of_routine(routine, routine.size, purified=True)
    ket = reduced(whole, Context(densities=False)).array
    return ket.reshape(*ket.shape[:-2], 2**system, -1)


def transition(moved: Preparation, fixed: Preparation, vectors: np.ndarray) -> np.ndarray:
    """⟨v| Tr_B |moved⟩⟨fixed| |v⟩ for each column v, from one circuit at two settings."""
    fixed = replace(fixed, form="density" if select.needs_density(fixed) else "vector")
    return density.transition(moved, fixed, vectors)
