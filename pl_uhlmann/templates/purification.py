"""Templates that work from copies of mixed states."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml

from pl_uhlmann._checks import fraction, readable, whole_number
from pl_uhlmann.access.models import Unpurified
from pl_uhlmann.access.states import read_mixed
from pl_uhlmann.circuits.purification import RootEncoding, plan_purification, signal_repeats
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.routine import COPIES, Block, Routine, Step, split_wires
from pl_uhlmann.math.random_purification import random_purification_kraus
from pl_uhlmann.qsp.certificate import read_promise
from pl_uhlmann.qsp.root import RootPolynomial, root_of_degree, root_within
from pl_uhlmann.qsp.sign import choose_sign, read_degree
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.planning import Roots, cheapest_share
from pl_uhlmann.templates.registers import read_registers, read_work_wires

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


class _FromMixedCopies(Template):
    @property
    def error_bound(self) -> float:
        """The certified error, which holds if the promises do."""
        return min(1.0, self._plan.error_bound)


def _root(error: float, dimension: int, least: float, degree: int | None) -> RootPolynomial:
    if degree is None:
        return root_within(min(0.05, error), dimension, least)
    return root_of_degree(read_degree(degree))


def _repeats(copies: int, each: int) -> int:
    if whole_number("copies", copies) < each:
        raise ValueError(
            f"copies={copies:,} is too few: this circuit takes at least {readable(each)}. Raise "
            "copies, or lower degree."
        )
    return int(copies) // each


class BlockEncSqrtState(_FromMixedCopies):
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
        state: Any,
        wires: Any,
        flag_wires: Any,
        *,
        work_wires: Any = None,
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
        repeats = signal_repeats(polynomial.degree, half)
        encoding = RootEncoding(
            copy, polynomial, repeats if copies is None else _repeats(copies, polynomial.degree)
        )
        root_error = polynomial.error(dimension, least)
        rotation = _ROTATION_PER_ROOT_ERROR * root_error if root_error <= 0.05 else 1.0
        work = read_work_wires(work_wires, encoding.signal.scratch, flags + register)
        routine = Bounded(encoding, rotation + encoding.sampling_error)
        super().__init__(routine, flags + register + work)

    @property
    def gain(self) -> float:
        """The factor on √ω, about 0.78."""
        return self._plan.inner.polynomial.gain


class CanonicalPurification(_FromMixedCopies):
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
        state: Any,
        system_wires: Any,
        purifying_wires: Any,
        *,
        work_wires: Any = None,
        delta: float = 0.05,
        degree: int | None = None,
        copies: int | None = None,
    ) -> None:
        system, purifying = read_registers(
            system_wires=system_wires, purifying_wires=purifying_wires
        )
        if len(purifying) != len(system):
            raise ValueError(
                f"purifying_wires must be as many as system_wires, {len(system)}, and are "
                f"{len(purifying)}."
            )
        copy, least = read_mixed("state", state, system)
        dimension, half = 2 ** len(system), fraction("delta", delta) / 2
        polynomial = _root(half, dimension, least, degree)
        root_error = polynomial.error(dimension, least)
        circuit = plan_purification(copy, polynomial, root_error, half)
        if copies is not None:
            _repeats(copies, circuit.counts[COPIES] // circuit.encoding.repeats)
            circuit = circuit.with_copies(int(copies))
        taken = system + purifying
        work = read_work_wires(work_wires, circuit.size - len(taken), taken)
        super().__init__(Bounded(circuit.copy, root_error + circuit.impurity), taken + work)


class VariantUhlmannMixedSample(_FromMixedCopies):
    """Applies sgn(√σ √ρ) to the system itself, from copies of ρ and σ.

    It takes ρ's canonical purification as close to σ's as the fidelity allows, and so never takes
    ρ further from σ. It purifies nothing, and needs far fewer copies than `UhlmannTransform`.
    `rho` and `sigma` are `MixedCopies`, or anything that they take, on `wires`. The other
    arguments are those of `UhlmannTransform`; the first four work wires flag the block.

    >>> rho, sigma = (pu.MixedCopies(np.diag(p), 0.2) for p in ([0.8, 0.2], [0.3, 0.7]))
    >>> pu.VariantUhlmannMixedSample(rho, sigma, [0]).error_bound <= 0.05
    True
    """

    def __init__(
        self,
        rho: Any,
        sigma: Any,
        wires: Any,
        *,
        work_wires: Any = None,
        delta: float = 0.05,
        rank: int | None = None,
        s_min: float | None = None,
        degree: int | None = None,
        metric: str = "fidelity",
        copies: int | None = None,
    ) -> None:
        (register,) = read_registers(wires=wires)
        first, second = (
            Unpurified(*read_mixed(name, state, register), (), Block(0))
            for name, state in (("rho", rho), ("sigma", sigma))
        )
        promise = read_promise(rank, s_min, metric, most=2 ** len(register))
        roots, left = Roots.for_share((first, second), fraction("delta", delta), promise)
        polynomials = [p for p in roots.polynomials if p is not None]
        # The roots are not quite normalised, so the block's scale is known only within `spread`.
        high = math.prod(p.gain * (1 + a) for p, a in zip(polynomials, roots.angles, strict=True))
        spread = math.prod((1 + angle) / (1 - angle) for angle in roots.angles)
        promise = roots.weakened(promise)
        promise = replace(promise, s_min=promise.s_min / spread, gain=high)
        part = cheapest_share(left / spread, promise, lambda u, rest: u**2 / rest)
        sign = choose_sign(part, promise, degree)
        sampling = left - spread * sign.error_bound if degree is None else left / 2
        signals = sign.degree * sum(p.degree for p in polynomials)
        repeats = signal_repeats(signals, sampling)
        encodings = [
            RootEncoding(state.copy, p, repeats if copies is None else _repeats(copies, signals))
            for state, p in zip((first, second), polynomials, strict=True)
        ]
        scratch = max(encoding.signal.scratch for encoding in encodings)
        own, *flags, rest = split_wires(len(register), 2, 2, scratch)
        steps = tuple(e(pair, own, rest) for e, pair in zip(encodings, flags, strict=True))
        zero = flags[0] + flags[1]
        sequence = SignSequence(Block(len(own + zero + rest), steps), zero, zero, sign)
        error = delta - left + spread * sign.error_bound
        error += sign.degree * sum(encoding.sampling_error for encoding in encodings)
        work = read_work_wires(work_wires, 4 + scratch, register)
        super().__init__(Bounded(sequence, error), register + work)


def random_purification(system_wires: Any, purifying_wires: Any) -> qml.QubitChannel:
    """Turns n copies of any mixed state into n copies of one Haar-random purification of it.

    This is the channel itself, on a few copies, for mixed-state devices.

    Args:
        system_wires: One register for each copy, as in `[[0], [1]]`.
        purifying_wires: One register in |0…0⟩ for each copy, none smaller than a copy.

    >>> pu.random_purification([[0], [1]], [[2], [3]]).wires
    Wires([0, 1, 2, 3])
    """
    sides = {"system_wires": system_wires, "purifying_wires": purifying_wires}
    registers = read_registers(
        **{f"{name}[{k}]": wires for name, side in sides.items() for k, wires in enumerate(side)}
    )
    count = len(system_wires)
    sizes = [{len(r) for r in registers[:count]}, {len(r) for r in registers[count:]}]
    if (
        len(registers) != 2 * count
        or any(len(s) != 1 for s in sizes)
        or min(sizes[1]) < min(sizes[0])
    ):
        raise ValueError(
            "system_wires and purifying_wires must hold one register for each copy, all of one "
            "size on each side, and the purifying ones at least as large."
        )
    kraus = random_purification_kraus(2 ** min(sizes[0]), 2 ** min(sizes[1]), count)
    return qml.QubitChannel(kraus, [wire for register in registers for wire in register])
