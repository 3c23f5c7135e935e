"""The square root of a mixed state and its purification, from copies, as templates."""

from collections.abc import Iterator
from dataclasses import dataclass

from pl_uhlmann._checks import fraction, whole_number
from pl_uhlmann.access.states import read_mixed
from pl_uhlmann.circuits.exponentiation import require_copies
from pl_uhlmann.circuits.purification import RootEncoding, plan_purification, signal_repeats
from pl_uhlmann.circuits.routine import COPIES, Routine, Step
from pl_uhlmann.qsp.root import RootPolynomial, root_of_degree, root_within
from pl_uhlmann.qsp.sign import read_degree
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import read_registers, read_work_wires
from pl_uhlmann.typing import State, WiresLike

_ROTATION_PER_ROOT_ERROR = 1.4  # gain / √(1 − block²), for a block of at most 0.82


@dataclass(frozen=True)
class Bounded(Routine):
    """A routine and its certified error."""

    inner: Routine
    error_bound: float

    @property
    def size(self) -> int:
        return self.inner.size

    def build(self) -> Iterator[Step]:
        yield self.inner()


class FromMixedCopies(Template):
    @property
    def error_bound(self) -> float:
        """The certified error, which holds if the promises do."""
        return min(1.0, self._plan.error_bound)


def _root(error: float, dimension: int, least: float, degree: int | None) -> RootPolynomial:
    if degree is None:
        return root_within(min(0.05, error), dimension, least)
    return root_of_degree(read_degree(degree))


def repeats_for(signals: int, error: float, copies: int | None) -> int:
    """The copies for each signal: enough for `error` together, or what `copies` allows."""
    if copies is None:
        return signal_repeats(signals, error)
    require_copies(whole_number("copies", copies), signals)
    return int(copies) // signals


class BlockEncSqrtState(FromMixedCopies):
    """Block-encodes `gain` · √ω from copies of ω, where the two flag wires are |00⟩.

    Args:
        state: `MixedCopies`, or anything that they take.
        wires: The wires that √ω acts on.
        flag_wires: Two wires.
        work_wires: Room for the copies.
        delta: The error allowed: half the diamond distance from an exact block encoding.
        degree: An odd degree to use in place of the one that `delta` gives.
        copies: The most copies to use, in place of the number that `delta` gives.

    >>> op = pu.BlockEncSqrtState(pu.MixedCopies(np.diag([0.7, 0.3]), 0.3), [0], [1, 2])
    >>> print(f"{op.gain:.2f}", op.error_bound <= 0.05)
    0.78 True
    """

    def __init__(
        self,
        state: State,
        wires: WiresLike,
        flag_wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        degree: int | None = None,
        copies: int | None = None,
    ) -> None:
        register, flags = read_registers(wires=wires, flag_wires=flag_wires)
        if len(flags) != 2:
            raise ValueError(f"flag_wires must be two wires, got {list(flags)}.")
        copy, least = read_mixed("state", state, register)
        dimension, half = 2 ** len(register), fraction("delta", delta) / 2
        polynomial = _root(half / _ROTATION_PER_ROOT_ERROR, dimension, least, degree)
        encoding = RootEncoding(copy, polynomial, repeats_for(polynomial.degree, half, copies))
        root_error = polynomial.error(dimension, least)
        rotation = _ROTATION_PER_ROOT_ERROR * root_error if root_error <= 0.05 else 1.0
        work = read_work_wires(work_wires, encoding.signal.scratch, flags + register)
        routine = Bounded(encoding, rotation + encoding.sampling_error)
        super().__init__(routine, flags + register + work)

    @property
    def gain(self) -> float:
        """The factor on √ω, about 0.78."""
        return self._plan.inner.polynomial.gain


class CanonicalPurification(FromMixedCopies):
    """Prepares (√ω ⊗ I) Σ|ii⟩ from copies of ω, to within `delta` in trace distance.

    Args:
        state: `MixedCopies`, or anything that they take.
        system_wires: The wires of ω, in |0…0⟩.
        purifying_wires: As many again, in |0…0⟩.
        work_wires: Two flags and room for the copies.
        delta: The error allowed.
        degree: An odd degree for the square root, in place of the one that `delta` gives.
        copies: The most copies to use, in place of the number that `delta` gives.

    >>> @qml.qnode(qml.device("uhlmann.mixed"))
    ... def purified():
    ...     pu.CanonicalPurification(pu.MixedCopies(np.diag([0.7, 0.3]), 0.3), [0], [1], delta=1e-3)
    ...     return qml.probs([0, 1])
    >>> purified().round(2)
    array([0.7, 0. , 0. , 0.3])
    """

    def __init__(
        self,
        state: State,
        system_wires: WiresLike,
        purifying_wires: WiresLike,
        *,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        degree: int | None = None,
        copies: int | None = None,
    ) -> None:
        system, purifying = read_registers(
            system_wires=system_wires, purifying_wires=purifying_wires
        )
        if len(purifying) != len(system):
            raise ValueError(
                f"purifying_wires must have as many wires as system_wires, {len(system)}, and has "
                f"{len(purifying)}."
            )
        copy, least = read_mixed("state", state, system)
        dimension, half = 2 ** len(system), fraction("delta", delta) / 2
        polynomial = _root(half, dimension, least, degree)
        root_error = polynomial.error(dimension, least)
        circuit = plan_purification(copy, polynomial, root_error, half)
        if copies is not None:
            circuit = circuit.with_copies(whole_number("copies", copies))
            require_copies(int(copies), circuit.counts[COPIES])
        taken = system + purifying
        work = read_work_wires(work_wires, circuit.size - len(taken), taken)
        super().__init__(Bounded(circuit.copy, root_error + circuit.impurity), taken + work)
