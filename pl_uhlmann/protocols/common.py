"""What the protocols share: building their templates, running them, and reporting."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.states import refuse_batches
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.routine import Block, Step
from pl_uhlmann.closed_forms.exchange_channel import ExchangeChannel
from pl_uhlmann.engines.api import reduced
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.math.arrays import Array, as_complex, concrete, constant, is_traced, namespace
from pl_uhlmann.math.distances import pair_fidelity
from pl_uhlmann.math.factored_fidelity import PurifiedPair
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
        return UhlmannTransform(source, target, *wires, **options).routine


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


def run_protocol(
    source: Block, target: Block, goal: Sequence[Step], transform: Transform, searched: int
) -> ProtocolResult:
    """Prepares the source, applies `transform`, and compares the wires of `goal` with its state.

    The system's wires come first in the source, and the receiver's own wires follow. `searched`
    queries went into finding the degree.
    """
    refuse_batches("The protocol's arguments", (source, target))
    own = transform.exchange.purifying
    system = source.size - own
    with qml.QueuingManager.stop_recording():
        receiver = ProtocolTemplate(transform, tuple(range(system, source.size)), None)
        checked = sorted({wire for step in goal for wire in step.wires})
        renamed = {wire: k for k, wire in enumerate(checked)}
        ideal = Block(len(checked), tuple(step.on(renamed) for step in goal))
        # The receiver's last wires start in |0⟩, and so add nothing to the source.
        touched = max(system, *(wire + 1 for step in source.items for wire in step.wires))
        kets = (
            ket_of(Block(touched, source.items), system),
            ket_of(target, system),
            ket_of(ideal)[0],
        )
        rho, sigma, wanted = as_complex(*kets)
        xp = namespace(rho, sigma, wanted)
        if receiver.copies:
            ops, wires = (
                [Subcircuit(source, range(source.size)), receiver],
                (*range(system), *receiver.wires),
            )
            final = reduced(Preparation(ops, wires, tuple(checked)), Context(formulas=True))
            reached = _probability(xp.real(xp.sum(xp.conj(wanted) * (final.density @ wanted))))
        else:
            require_memory(
                _MATRICES * COMPLEX_BYTES * 4**own,
                f"The transformation on {own} wires of the receiver",
                "Use fewer qubits.",
            )
            accuracy = transform.exchange.polynomial, transform.exchange.rounding

            def decoded() -> float | Array:
                with getattr(xp, "enable_grad", contextlib.nullcontext)():
                    channel = ExchangeChannel.of(rho, sigma, *accuracy)
                    return _probability(channel.probability(wanted, checked))

            reached = decoded if is_traced(rho) else decoded()
    decoupling = pair_fidelity(PurifiedPair(rho, sigma))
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
