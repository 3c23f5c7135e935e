"""What an engine is given: the states to prepare, and what the device holds between runs."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.batches import batch_of
from pl_uhlmann.circuits.matrices import Amplitudes, Purified
from pl_uhlmann.circuits.matrix_product import PurifiedProduct, along_chain
from pl_uhlmann.circuits.noise import Noise, free_noise, leaves
from pl_uhlmann.circuits.postselection import is_postselection, postselects
from pl_uhlmann.circuits.record import has_channels, is_noise, recorded_body
from pl_uhlmann.circuits.routine import Block, Call, Gate, Routine, Step, memo_of
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.linalg.mps import Truncation, warn_of_truncation
from pl_uhlmann.linalg.remembered import Memo
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.templates.base import Subcircuit, Template
from pl_uhlmann.templates.registers import Labels, further_wires

Method: TypeAlias = Literal["backprop", "adjoint", "best"]
"""How a run is differentiated. "best" leaves the choice between the other two to the engines.

An engine that is run with "best" meets traced numbers, and so attaches any adjoint method itself.
"""

Needs: TypeAlias = Literal["fidelity", "spectrum", "bounds"]
"""What is asked of a pair of states: F, the singular values of √σ √ρ too, or only bounds on F."""

Form: TypeAlias = Literal["vector", "density", "formulas"]
"""A state vector, a density matrix, or a density matrix with long templates in closed form."""


@dataclass(eq=False)
class Context:
    """What a caller allows the engines to do, and what they keep between its runs.

    Attributes:
        rng: What shots are drawn from.
        backend: The device for long vectors, which the adjoint method needs. Without one, every
            engine computes in the user's framework.
        truncation: The limits on a bond, if states may be held as MPS.
        wires: The device's, if it has fixed ones.
        densities: Whether a state may be held as a density matrix, which forgets its purification.
        formulas: Whether long templates, and those that consume copies, are always applied to a
            density matrix in closed form. The caller must have split any batch.
        exact_values: Whether F, or a lower bound within `delta` of it, may stand in for the value
            of the circuit at that `delta`.
        cheaper: What a warning of long work is to advise, if not a device's own options.
        error_bound: The most that truncation may have changed a fidelity since it was cleared.
    """

    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    backend: Backend | None = None
    truncation: Truncation | None = None
    wires: Iterable[Hashable] | None = None
    densities: bool = True
    formulas: bool = False
    exact_values: bool = False
    error_bound: float = 0.0
    cheaper: str | None = None
    caches: defaultdict[str, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))

    def note_error(self, bound: float, value: float = 1.0) -> None:
        """`value` is the fidelity that truncation may have changed by `bound`."""
        self.error_bound = max(self.error_bound, bound)
        warn_of_truncation(bound, "F", value)

    def sites(self, wires: Iterable[Hashable], used: Iterable[Hashable] = ()) -> dict[Any, int]:
        """Each wire's place on a chain. Other labels than numbers go by the device, or by use."""
        own = dict.fromkeys(wires)
        order = [wire for wire in dict.fromkeys([*(self.wires or used), *own]) if wire in own]
        return {wire: site for site, wire in enumerate(along_chain(order))}

    def sites_of(self, wires: Sequence[Hashable], used: Iterable[Hashable] = ()) -> list[int]:
        """`sites`, in the order of `wires`."""
        return list(map(self.sites(wires, used).__getitem__, wires))


@dataclass(frozen=True, eq=False)
class Preparation:
    """The circuit of one state, from |0…0⟩.

    Attributes:
        operations: Its gates, channels and templates.
        wires: All its wires.
        kept: Those whose state will be asked for.
        sites: Where each of `wires` lies, and then any idle ones, for an engine that holds a chain.
        trainable: The `id` of each gate that `vjp` is to differentiate.
        purified: Whether it matters how the state is purified, as it does to an envelope gradient.
        given: Its only step, if the state was given as an array with the kept wires first.
        environment: Those of `wires` that are set aside to purify its channels, in their order, or
            that are the purifying legs of an MPS. A QNode's body has none.
        form: How `select` has chosen to hold it, if the engine has more than one way.
        memo: Where the engines keep its state, if the circuit is a constant that may come again.
    """

    operations: Sequence[Operator]
    wires: Labels
    kept: Labels
    sites: tuple[int, ...] = ()
    trainable: frozenset[int] = frozenset()
    purified: bool = False
    given: Amplitudes | Purified | None = None
    environment: Labels = ()
    form: Form = "vector"
    memo: Memo | None = None

    @classmethod
    def of_routine(
        cls, routine: Routine, system: int, sites: Sequence[int] = (), purified: bool = False
    ) -> Self:
        """Its first `system` wires are kept."""
        memo, key = memo_of(routine), (system, tuple(sites), purified)
        if memo is not None and key in memo:
            return memo[key]
        places = fill_sites(sites, routine.size)
        state = cls._of(_without_idle(routine, system), system, places, purified)
        return state if memo is None else memo.setdefault(key, replace(state, memo=Memo()))

    @classmethod
    def _of(cls, routine: Routine, system: int, places: tuple[int, ...], purified: bool) -> Self:
        wires, steps = tuple(range(routine.size)), leaves(routine)
        channels = free_noise(steps, wires[:system])
        ops, environment = _as_operations(steps, channels, wires), _environment(steps)
        given = routine if isinstance(routine, (Amplitudes, Purified)) else None
        return cls(ops, wires, wires[:system], places, frozenset(), purified, given, environment)

    @cached_property
    def is_noisy(self) -> bool:
        return any(map(is_noise, self.operations))

    @property
    def is_pure(self) -> bool:
        """Whether its circuit is plain gates on the kept wires alone."""
        used = {wire for op in self.operations for wire in op.wires}
        return not self.is_noisy and used <= set(self.kept)

    @property
    def stays_density_matrix(self) -> bool:
        """Whether it is just a trainable density matrix, which an engine need not purify."""
        given = self.given
        return isinstance(given, Purified) and given.system == len(self.kept) and not self.purified

    @cached_property
    def batch(self) -> int:
        """How many states it makes at once."""
        return max([1, *map(batch_of, self.operations)])

    @cached_property
    def site_of(self) -> dict[Hashable, int]:
        """Where each of `wires` lies on the chain."""
        return dict(zip(self.wires, self.sites, strict=False))

    @cached_property
    def idle_environment(self) -> Labels:
        used = {wire for op in self.operations for wire in op.wires}
        return tuple(wire for wire in self.environment if wire not in used)

    @cached_property
    def dilated(self) -> "Preparation":
        """The same state from gates alone. Channels take the `environment`, or further wires."""
        if not self.is_noisy:
            return self
        body, wires = recorded_body(self.operations, self.wires, is_postselection)
        missing = max(0, body.size - len(wires) - len(self.idle_environment))
        further, steps = further_wires(wires, missing, None, None), leaves(body)
        ops = _as_operations(steps, [False] * len(steps), wires + self.idle_environment + further)
        wires += further
        sites = fill_sites(self.sites, max(len(wires), len(self.sites)))
        return replace(self, operations=ops, wires=wires, sites=sites, memo=None)


@qml.QueuingManager.stop_recording()
def _as_operations(steps: Sequence[Any], channels: Sequence[bool], wires: Labels) -> list[Operator]:
    """One operation for each step, and for those marked in `channels` the channel that it dilates.

    A call stays whole, since each engine has its own best way with an array or an MPS. It is
    wrapped as plain gates, which no closed form is sought for, unless it consumes copies.
    """
    ops = []
    for step, is_channel in zip(steps, channels, strict=True):
        where = [wires[k] for k in step.wires]
        if is_channel:
            ops.append(step.routine.channel(where))
        elif isinstance(step, Gate):
            ops.append(gate(step.kind, step.params, where))
        elif step.repeats == 1 and (step.routine.inline or step.routine.takes_copies):
            ops.append(Subcircuit(step.routine, where))
        else:
            ops.append(Subcircuit(Block(len(where), (step.routine(repeats=step.repeats),)), where))
    return ops


def routine_in(op: Operator) -> Routine | None:
    """The routine, without its numbers, that a template is one call of."""
    if not isinstance(op, Template):
        return None
    steps = leaves(op.hyperparameters["layout"])
    return steps[0].routine if len(steps) == 1 and isinstance(steps[0], Call) else None


def _environment(steps: Sequence[Step]) -> Labels:
    wires: list[int] = []
    for step in steps:
        if isinstance(step, Call) and isinstance(step.routine, Noise):
            wires += step.wires[step.routine.qubits :]
        elif isinstance(step, Call) and isinstance(step.routine, PurifiedProduct):
            wires += step.wires[step.routine.length :]
    return tuple(wires)


def fill_sites(sites: Sequence[int], count: int) -> tuple[int, ...]:
    """Sites for this many wires: those given, and then the first that are free."""
    taken = set(sites)
    free = (site for site in itertools.count() if site not in taken)
    return tuple(itertools.islice(itertools.chain(sites, free), count))


class Pairing(NamedTuple):
    """How the first state of a task is compared with a later one.

    Attributes:
        system: The first state's wires, in the order of those that the later one keeps.
        accuracy: Whether F is wanted, or else the value of which circuit.
        entry: Which one of a batch of first states, if not all.
    """

    system: Labels
    accuracy: Accuracy
    entry: int | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """The states of one run, and plain facts about what is wanted of them.

    Attributes:
        preparations: The states. From a QNode, the body comes first and then every target.
        method: How the run is differentiated, if that is known.
        needs: What is asked of a pair of states.
        pairings: One for each state after the first, if the first is compared with those.
        all_pairs: The accuracy, if instead the caller compares every state with every other.
        measurements: PennyLane's own measurements of the body, which an engine reads only to hand
            them to a backend. None if the states come from no QNode.
        shots: The entries of the shot vector.
        whole_state: Whether the body's state vector itself is a result.
        gradient_follows: Whether a device may be asked for the gradient after the value.
        fingerprint: Gives what this run has in common with that of its gradient, and with no other.
        options: How a backend is to run mid-circuit measurements.
    """

    preparations: Sequence[Preparation]
    method: Method | None = None
    needs: Needs = "fidelity"
    pairings: Sequence[Pairing] = ()
    all_pairs: Accuracy | None = None
    measurements: Sequence[Any] | None = None
    shots: tuple[int, ...] = ()
    whole_state: bool = False
    gradient_follows: bool = False
    fingerprint: Callable[[], Hashable] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return max(len(preparation.wires) for preparation in self.preparations)

    @property
    def targets(self) -> Sequence[Preparation]:
        """The states that the first is compared with. A lone batch may be compared with itself."""
        is_own_target = self.all_pairs is not None and len(self.preparations) == 1
        return self.preparations if is_own_target else self.preparations[1:]

    @property
    def compares(self) -> bool:
        return bool(self.targets)

    @property
    def accuracies(self) -> list[Accuracy]:
        return [self.all_pairs] if self.all_pairs else [p.accuracy for p in self.pairings]

    @cached_property
    def both_mixed(self) -> bool:
        """Whether the first state may be mixed, and so may one that it is compared with."""
        return not self.preparations[0].is_pure and not all(s.is_pure for s in self.targets)

    @property
    def from_qnode(self) -> bool:
        return self.measurements is not None

    @property
    def body(self) -> Sequence[Operator]:
        """A QNode's operations, which may hold anything. Other circuits have been read before."""
        return self.preparations[0].operations if self.from_qnode else ()

    @cached_property
    def has_channels(self) -> bool:
        """Whether the body is noisy. A measurement counts if a fidelity follows it."""
        return any(map(is_noise, self.body)) if self.compares else has_channels(self.body)

    @cached_property
    def postselects(self) -> bool:
        """Whether the body does. Only a whole vector or matrix of ours is normalised after that."""
        return postselects(self.body)


def _without_idle(routine: Routine, system: int) -> Routine:
    """The same state of the system, less any idle wires that it was put beside."""
    if isinstance(routine, Block) and len(routine.items) == 1:
        (step,) = routine.items
        leading = tuple(range(max(system, len(step.wires))))
        if isinstance(step, Call) and step.repeats == 1:
            anywhere = isinstance(step.routine, Purified) and step.routine.system == system
            if step.wires == leading or (anywhere and step.wires[:system] == leading[:system]):
                return step.routine
    return routine
