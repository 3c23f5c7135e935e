"""What the protocols share: building their templates, running them, and reporting."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._precision import full_precision
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.states import refuse_batches
from pl_uhlmann.circuits.edges import routine_from_inside
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.routine import Block, Step, Tree
from pl_uhlmann.closed_forms.exchange_channel import ExchangeChannel
from pl_uhlmann.engines.api import reduced
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, constant, is_traced, namespace
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair
from pl_uhlmann.linalg.fidelity import pair_fidelity
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.planning import GivenState
from pl_uhlmann.templates.registers import Labels, read_work_wires
from pl_uhlmann.templates.sequence import Staged, Transform
from pl_uhlmann.templates.uhlmann import Certified, UhlmannTransform
from pl_uhlmann.typing import WiresLike

_MATRICES = 12


def transform_between(
    source: GivenState, target: GivenState, system: int, **options: Any
) -> Transform:
    """`UhlmannTransform` on all but the first `system` wires of two states."""
    with qml.QueuingManager.stop_recording():
        wires = range(system), range(system, source.width)
        states: tuple[Any, Any] = source, target  # read already, which only our own code may pass
        return UhlmannTransform(*states, *wires, **options).routine


class ProtocolTemplate(Certified):
    """The user's wires are the first of the routine's, and work wires are the rest."""

    def __init__(self, routine: Transform | Staged, wires: Labels, work_wires: WiresLike) -> None:
        work = read_work_wires(work_wires, routine.size - len(wires), wires)
        super().__init__(routine, wires + work)


@dataclass(frozen=True)
class ProtocolResult:
    """What a protocol reached, and what it cost.

    The three fidelities are floats. While autograd, JAX or torch differentiates an argument, they
    are that library's scalars instead, and carry the derivative.

    Attributes:
        fidelity: The fidelity of the final state with the ideal one.
        decoupling_fidelity: What an exact Uhlmann transformation would guarantee.
        bound: What this circuit guarantees: `decoupling_fidelity` less its certified error.
        degree: The degree of the sign polynomial, or None for `delta=0`.
        queries: The runs of the states' circuits or their inverses, each with one dilation.
        copies: The copies of the state, or the uses of the channel.
        qubits: The wires of the receiver's circuit.
        search_queries: How many of the `queries` went into the search of `degree="auto"`.
    """

    fidelity: float | Array
    decoupling_fidelity: float | Array
    bound: float | Array
    degree: int | None
    queries: int | None
    copies: int
    qubits: int
    search_queries: int = 0

    def __post_init__(self) -> None:
        # Training on the decoupling fidelity should not pay for the decoder, so that may wait.
        if callable(self.fidelity):
            vars(self)["_pending"] = vars(self).pop("fidelity")

    if not TYPE_CHECKING:  # or a type checker would allow any misspelt attribute

        @full_precision
        def __getattr__(self, name: str) -> Any:
            if name != "fidelity" or "_pending" not in vars(self):
                raise AttributeError(f"'ProtocolResult' object has no attribute {name!r}")
            vars(self)[name] = vars(self)["_pending"]()
            del vars(self)["_pending"]
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __str__(self) -> str:
        rows = {
            "fidelity": _shown(self.fidelity),
            "decoupling fidelity": _shown(self.decoupling_fidelity),
            "certified bound": _shown(self.bound),
        }
        names = "degree", "queries", "search_queries", "copies", "qubits"
        counts = {name.replace("_", " "): getattr(self, name) for name in names}
        return summary("Protocol result", rows | {k: readable(n) for k, n in counts.items() if n})


def _shown(value: Array) -> str:
    return "not yet computed" if (known := concrete(value)) is None else f"{float(known):.4f}"


@dataclass(frozen=True)
class _Run:
    """A protocol's states at one value of its numbers, `given`. The receiver has `own` wires."""

    given: Any
    source: Block
    target: Block
    goal: Sequence[Step]
    own: int

    @property
    def checked(self) -> list[int]:
        return sorted({wire for step in self.goal for wire in step.wires})

    @cached_property
    def kets(self) -> tuple[Array, ...]:
        """The source and the target with the system as their rows, and the goal."""
        renamed = {wire: k for k, wire in enumerate(self.checked)}
        ideal = Block(len(renamed), tuple(step.on(renamed) for step in self.goal))
        system, steps = self.source.size - self.own, self.source.items
        # The receiver's last wires start in |0⟩, and so add nothing to the source.
        touched = Block(max(system, *(wire + 1 for step in steps for wire in step.wires)), steps)
        return as_complex(ket_of(touched, system), ket_of(self.target, system), ket_of(ideal)[0])

    def decoupling(self) -> Array:
        return pair_fidelity(PurifiedPair(self.kets[0], self.kets[1]))

    def from_circuits(self, transform: Transform) -> Array:
        rho, sigma, wanted = self.kets
        accuracy = transform.exchange.polynomial, transform.exchange.rounding
        return ExchangeChannel.of(rho, sigma, *accuracy).probability(wanted, self.checked)

    def from_copies(self, transform: Transform) -> Array:
        system, wanted = self.source.size - self.own, self.kets[2]
        wires = tuple(range(system + transform.size))
        ops = [
            Subcircuit(self.source, wires[: self.source.size]),
            Subcircuit(transform, wires[system:]),
        ]
        final = reduced(Preparation(ops, wires, tuple(self.checked)), Context(formulas=True))
        xp = namespace(wanted)
        return xp.real(xp.sum(xp.conj(wanted) * (final.density @ wanted)))


@qml.QueuingManager.stop_recording()
def run_protocol(
    states: Callable[[Tree], tuple[Block, Block, Sequence[Step]]],
    given: Tree,
    transform: Transform,
    searched: int,
) -> ProtocolResult:
    """Prepares a source, applies `transform`, and compares the wires of a goal with its state.

    `states(given)` are the source, the target and the goal's steps, where `given` holds all their
    numbers. The system's wires come first in the source, and the receiver's own wires follow.
    `searched` queries went into finding the degree.
    """
    refuse_batches("the protocol's arguments", given)
    own, known = transform.exchange.purifying, dict[int, _Run]()
    receiver = ProtocolTemplate(transform, tuple(range(own)), None)
    if not receiver.copies:
        require_memory(
            _MATRICES * COMPLEX_BYTES * 4**own,
            f"The transformation on {own} wires of the receiver",
            "Use fewer qubits.",
        )

    def run(moved: Tree) -> _Run:
        if id(moved) not in known:
            known[id(moved)] = _Run(moved, *states(moved), own)
        return known[id(moved)]

    decoupling = routine_from_inside(lambda moved: run(moved).decoupling(), given)

    @qml.QueuingManager.stop_recording()
    def decoded() -> float | Array:
        with getattr(namespace(decoupling), "enable_grad", contextlib.nullcontext)():
            if receiver.copies:
                both = given, transform
                value = routine_from_inside(lambda m: run(m[0]).from_copies(m[1]), both)
            else:
                value = routine_from_inside(lambda m: run(m).from_circuits(transform), given)
            return _probability(value)

    reached = decoded if is_traced(decoupling) and not receiver.copies else decoded()
    error = receiver.error_bound
    return ProtocolResult(
        fidelity=reached,
        decoupling_fidelity=_probability(decoupling),
        bound=_probability((decoupling - error) * (constant(decoupling) > error)),
        degree=receiver.degree,
        queries=None if receiver.queries is None else receiver.queries + searched,
        copies=receiver.copies,
        qubits=len(receiver.wires),
        search_queries=searched,
    )


def _probability(value: Array) -> float | Array:
    """Within [0, 1], and a float unless it carries a derivative."""
    if not is_traced(value):
        return min(1.0, max(0.0, float(value)))
    fixed = constant(value)
    return value + (namespace(fixed).clip(fixed, 0, 1) - fixed)
