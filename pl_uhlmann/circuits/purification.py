"""From copies of a mixed state: a block encoding of its square root, and its purification."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pennylane as qml

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann.circuits.exponentiation import Copy, Exponentiation, copies_per_time, repeats_at
from pl_uhlmann.circuits.gates import GENERAL_ANGLE
from pl_uhlmann.circuits.layers import bell_pairs
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.routine import COPIES, Block, Gate, Routine, Step, split_wires
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.phases import solve_phases
from pl_uhlmann.qsp.root import RootPolynomial
from pl_uhlmann.qsp.sign import sign_within

LEAST_IMPURITY = 4e-9
SIGNAL_TIME = 2.0
"""Copies give X ⊗ ω / 2, so each turn of the flag by an eigenvalue takes this long."""


def signal_repeats(signals: int, error: float) -> int:
    """The copies that each of this many signals needs, for them to be within `error` together."""
    return repeats_at(copies_per_time(SIGNAL_TIME * signals, error), SIGNAL_TIME)


@dataclass(frozen=True)
class RootEncoding(Routine):
    """On two flags, register, scratch: the block f(sin ω) ≈ gain · √ω where the flags are 00.

    Exponentiating X ⊗ ω rotates the second flag by each eigenvalue. The first flag averages the
    phase sequence with its mirror image, which leaves the real polynomial.
    """

    copy: Copy
    polynomial: RootPolynomial
    repeats: int

    @cached_property
    def signal(self) -> Exponentiation:
        # A random sign chooses between |+⟩⟨+| ⊗ ω and |−⟩⟨−| ⊗ ω, each with weight one half.
        signs = (*bell_pairs([0], [1]), Gate(qml.H, (1,)))
        circuit = Block(2 + self.copy.size, (*signs, self.copy(range(2, 2 + self.copy.size))))
        source = Copy(circuit, 2 + self.copy.kept, given=False)
        return Exponentiation(source, -SIGNAL_TIME, self.repeats, signed=True)

    @property
    def size(self) -> int:
        return 1 + self.signal.size

    @property
    def sampling_error(self) -> float:
        return self.polynomial.degree * self.signal.error_bound

    def sequence(self, angles: Sequence[float]) -> Iterator[Step]:
        yield from (Gate(qml.H, (0,)), Gate(qml.RZ, (0,), (math.pi,)))
        signal = self.signal(range(1, self.size)), Gate(qml.X, (1,))
        for k, angle in enumerate(angles):
            yield from signal if k else ()
            yield Gate(qml.IsingZZ, (0, 1), (-2 * angle,))
        yield Gate(qml.H, (0,))

    def build(self) -> Iterator[Step]:
        return self.sequence(solve_phases(self.polynomial).angles.tolist())

    def count(self) -> Counter[Any]:
        none, one = (
            Block(self.size, tuple(self.sequence([GENERAL_ANGLE] * n))).counts for n in (1, 2)
        )
        return Counter({k: none[k] + (one[k] - none[k]) * self.polynomial.degree for k in one})


@dataclass(frozen=True)
class Purification(Routine):
    """On system, purifying system, two flags, scratch: prepares (f(sin ω) ⊗ I)|Φ⟩, normalised."""

    encoding: RootEncoding
    amplification: SignPolynomial

    @property
    def width(self) -> int:
        return self.encoding.copy.kept

    @property
    def size(self) -> int:
        return self.width + self.encoding.size

    @property
    def impurity(self) -> float:
        """A bound on the trace distance from that pure state."""
        failure = self.amplification.error_bound**2
        return failure + self.amplification.degree * self.encoding.sampling_error

    @property
    def copy(self) -> Copy:
        return Copy(self, 2 * self.width, given=False)

    def build(self) -> Iterator[Step]:
        system, purifying, flags = split_wires(self.width, self.width, 2)
        scratch = range(2 * self.width + 2, self.size)
        attempt = (*bell_pairs(system, purifying), self.encoding(flags, system, scratch))
        start = system + purifying + flags
        yield SignSequence(Block(self.size, attempt), start, flags, self.amplification)()

    def with_copies(self, copies: int) -> "Purification":
        """The same circuit on at most this many copies, or on as few as it can take."""
        each = self.counts[COPIES] // self.encoding.repeats
        return replace(self, encoding=replace(self.encoding, repeats=max(1, copies // each)))


def amplitude_promise(gain: float, root_error: float, dimension: int) -> Promise:
    """What is known of the amplitude with which one attempt at purifying succeeds."""
    amplitude = gain * max(0.1, 1 - root_error) / math.sqrt(dimension)
    return Promise(1, amplitude, "diamond")


def plan_purification(
    copy: Copy, polynomial: RootPolynomial, root_error: float, impurity: float
) -> Purification:
    """The circuit whose `impurity` is at most the one given."""
    if impurity < LEAST_IMPURITY:
        raise TooLargeError(
            f"This delta needs copies purified to within {impurity:.1e}, and double precision "
            f"certifies no less than {LEAST_IMPURITY:.0e}. Raise delta."
        )
    promise = amplitude_promise(polynomial.gain, root_error, 2**copy.kept)
    amplification = sign_within(math.sqrt(impurity / 4), promise)
    signals = amplification.degree * polynomial.degree
    repeats = signal_repeats(signals, impurity - amplification.error_bound**2)
    return Purification(RootEncoding(copy, polynomial, repeats), amplification)
