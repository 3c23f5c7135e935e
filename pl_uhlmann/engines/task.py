"""What an engine is given: the states to prepare, and what the device holds between runs."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.circuits.matrix_product import PurifiedProduct, along_chain
from pl_uhlmann.circuits.noise import Noise, leaves, with_channels
from pl_uhlmann.circuits.postselection import is_postselection, postselects
from pl_uhlmann.circuits.record import has_channels, is_noise, recorded_body
from pl_uhlmann.circuits.routine import Block, Call, Routine, operations
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.linalg.mps import Truncation, warn_of_truncation
from pl_uhlmann.measurements.process import FidelityMP, fidelities
from pl_uhlmann.templates.registers import Labels, further_wires

Method: TypeAlias = Literal["backprop", "adjoint", "best"]
"""How a run is differentiated. "best" asks which of the other two would be faster."""

Needs: TypeAlias = Literal["fidelity", "spectrum", "bounds"]
"""What is asked of a pair of states: F, the singular values of √σ √ρ too, or only bounds on F."""

NARROW = 8
"""Up to this many wires at a time, a density matrix is exact and quick, whatever the circuit."""

WIDEST_MATRIX = 12
"""The most wires of a density matrix that is tried in place of an MPS. It takes minutes there."""

OWN_UP_TO = 18
"""Up to this many wires, a circuit of any depth is fastest in the user's own framework."""

VECTOR_UP_TO = 20
"""The most wires at which a state vector may stand in for an MPS that the user asked for."""

_LONGEST_ENVIRONMENT = 8  # wires, each of which can double a pure MPS's bonds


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
        formulas: Whether long templates, and those that consume copies, may be applied to a
            density matrix in closed form. The caller must have split any batch.
        exact_values: Whether F, or a lower bound within `delta` of it, may stand in for the value
            of the circuit at that `delta`.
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
        source: PennyLane's operations, or a routine on the wires 0, 1, 2, ….
        wires: All its wires.
        kept: Those whose state will be asked for.
        sites: Where each of `wires` lies, and then any idle ones, for an engine that holds a chain.
        trainable: The `id` of each gate that `vjp` is to differentiate.
        purified: Whether it matters how the state is purified, as it does to an envelope gradient.
    """

    source: Sequence[Operator] | Routine
    wires: Labels
    kept: Labels
    sites: tuple[int, ...] = ()
    trainable: frozenset[int] = frozenset()
    purified: bool = False

    @classmethod
    def of_routine(
        cls, routine: Routine, system: int, sites: Sequence[int] = (), purified: bool = False
    ) -> Self:
        """Its first `system` wires are kept."""
        places, routine = fill_sites(sites, routine.size), _without_idle(routine, system)
        wires = tuple(range(routine.size))
        return cls(routine, wires, wires[:system], places, purified=purified)

    @cached_property
    def operations(self) -> Sequence[Operator]:
        """With the noise of a routine as channels again."""
        if isinstance(self.source, Routine):
            return with_channels(self.source, self.kept)
        return self.source

    @cached_property
    def environment(self) -> int:
        """How many of a routine's wires purify its channels, or the legs of an MPS."""
        steps = leaves(self.source) if isinstance(self.source, Routine) else ()
        routines = [step.routine for step in steps if isinstance(step, Call)]
        channels = sum(r.size - r.qubits for r in routines if isinstance(r, Noise))
        return channels + sum(r.size - r.length for r in routines if isinstance(r, PurifiedProduct))

    @cached_property
    def dilated(self) -> "Preparation":
        """The same state from gates alone, with the environment of any channel on further wires."""
        if isinstance(self.source, Routine) or not any(map(is_noise, self.source)):
            return self
        body, wires = recorded_body(self.source, self.wires, is_postselection)
        wires += further_wires(wires, body.size - len(wires), None, None)
        ops = operations(body, wires, native=True, first=True)
        return replace(self, source=ops, wires=wires, sites=fill_sites(self.sites, len(wires)))


def fill_sites(sites: Sequence[int], count: int) -> tuple[int, ...]:
    """Sites for this many wires: those given, and then the first that are free."""
    taken = set(sites)
    free = (site for site in itertools.count() if site not in taken)
    return tuple(itertools.islice(itertools.chain(sites, free), count))


@dataclass(frozen=True, eq=False)
class Task:
    """The states of one run. If it has a `tape`, the body comes first and then every target.

    `options` say how a backend is to run mid-circuit measurements.
    """

    preparations: Sequence[Preparation]
    method: Method | None = None
    tape: QuantumScript | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    needs: Needs = "fidelity"

    @classmethod
    def of(
        cls, tape: QuantumScript, context: Context, method: Method | None = None, **options: Any
    ) -> Self:
        sites = context.sites(tape.wires, tape.op_wires)
        wires, kept = tape.wires.labels, tuple(measured_wires(tape))
        trainable = frozenset(trainable_gates(tape) if method == "adjoint" else ())
        states = [
            Preparation(
                tape.operations, wires, kept, tuple(map(sites.__getitem__, wires)), trainable
            )
        ]
        for measured in fidelities(tape):
            comparison, places = measured.comparison, [sites[wire] for wire in measured.wires]
            targets = [target for target in comparison.targets if isinstance(target, Oracle)]
            purified = comparison.accuracy.envelope and not comparison.accuracy.exact
            states += [
                Preparation.of_routine(target.preparation, comparison.system, places, purified)
                for target in targets
            ]
        fixed_degree = any(
            m.layout.accuracy.degree or m.layout.accuracy.chosen for m in fidelities(tape)
        )
        return cls(states, method, tape, options, "spectrum" if fixed_degree else "fidelity")

    @property
    def width(self) -> int:
        return max(len(preparation.wires) for preparation in self.preparations)

    @property
    def compares(self) -> bool:
        return len(self.preparations) > 1

    @cached_property
    def has_channels(self) -> bool:
        """Whether the body is noisy. A measurement counts if a fidelity follows it."""
        ops = () if self.tape is None else self.tape.operations
        return any(map(is_noise, ops)) if self.compares else has_channels(ops)

    @cached_property
    def postselects(self) -> bool:
        """Whether the body does. Only a whole vector or matrix of ours is normalised after that."""
        return self.tape is not None and postselects(self.tape.operations)

    @property
    def is_noisy(self) -> bool:
        """Whether a pure MPS is out of reach. It holds an environment at the end of the chain."""
        most = max(state.environment for state in self.preparations)
        has_other_way = self.needs != "spectrum" or self.has_small_system
        return self.has_channels or (most > _LONGEST_ENVIRONMENT and has_other_way)

    @property
    def has_small_system(self) -> bool:
        """Whether the states' own wires, without the environment of their noise, fit a matrix."""
        return all(len(s.wires) - s.environment <= WIDEST_MATRIX for s in self.preparations)


def trainable_gates(tape: QuantumScript) -> list[int]:
    """The `id` of the gate that each trainable parameter belongs to."""
    return [id(tape.par_info[k]["op"]) for k in tape.trainable_params]


def measured_wires(tape: QuantumScript) -> list[Any]:
    """The wires whose state the measurements depend on."""
    each = (m.system_wires if isinstance(m, FidelityMP) else m.wires for m in tape.measurements)
    return list(dict.fromkeys(wire for wires in each for wire in wires))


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
