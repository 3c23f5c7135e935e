"""Stinespring dilations of PennyLane's channels, differentiable in the noise parameters."""

import itertools
import math
import operator
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import pennylane as qml

from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.routine import Block, Call, Gate, Routine, Step, operations
from pl_uhlmann.linalg.arrays import Array, as_real, constant, is_single, is_traced, namespace
from pl_uhlmann.linalg.kraus import stinespring
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.linalg.tangents import if_differentiated
from pl_uhlmann.networks.superoperators import (
    Flips,
    conjugation_superoperator,
    is_named,
    named_noise,
    noise_of_kind,
    probability_in_range,
)
from pl_uhlmann.readers.kraus import read_kraus

_ONE_WIRE_OF_ENVIRONMENT = (
    qml.BitFlip,
    qml.PhaseFlip,
    qml.PauliError,
    qml.AmplitudeDamping,
    qml.PhaseDamping,
)
_CONTROLLED_PAULIS = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}


def _floored(probability: Array) -> Array:
    """An amplitude is the root of a probability, whose derivative at 0 is infinite.

    One that is being differentiated is therefore lifted just off 0, where that derivative times
    the small one of anything measured is right. Any other stays exact, so that no rank is invented.
    """

    def at_least(least: float, value: Array) -> Array:
        fixed = constant(value)
        return value + namespace(fixed).clip(least - fixed, 0, None)

    least = 1e-7 if is_single(probability) else 1e-14
    return if_differentiated(partial(at_least, least), partial(at_least, 0.0), probability)


def _angle(probability: Array, rest: Array = None) -> Array:
    """The RY angle that gives |1⟩ and |0⟩ in the ratio of `probability` to the `rest`."""
    xp = namespace(probability)
    rest = 1 - probability if rest is None else rest
    return 2 * xp.arctan2(xp.sqrt(_floored(probability)), xp.sqrt(_floored(rest)))


def _flips(probability: Array, words: Sequence[str]) -> list[Gate]:
    if len(words) == 1:
        flag = len(words[0])
        letters = [(k, letter) for k, letter in enumerate(words[0]) if letter != "I"]
        errors = [Gate(_CONTROLLED_PAULIS[letter], (flag, k)) for k, letter in letters]
        return [Gate(qml.RY, (flag,), (_angle(probability),)), *errors]
    # Wire 1 calls for an X and wire 2 for a Z; after an X, the Z has probability 1/2.
    probability = _floored(probability)
    z_alone = _angle(probability, 3 - 3 * probability)
    return [
        Gate(qml.RY, (1,), (_angle(2 * probability, 3 - 2 * probability),)),
        Gate(qml.RY, (2,), (z_alone,)),
        Gate(qml.CRY, (1, 2), (math.pi / 2 - z_alone,)),
        Gate(qml.CNOT, (1, 0)),
        Gate(qml.CZ, (2, 0)),
    ]


def _relaxation(down: Array, up: Array, coherence: Array, dephasing: Array) -> list[Step]:
    """Wire 1 calls for a flip. Wire 2 tells a fall from a rise, and dephases what did not flip."""
    unflipped = _floored(1 - up) * _floored(1 - down) + 1e-36
    kept = _floored(coherence) ** 2 / unflipped
    # Where a floor is in play, only the difference has the right derivative.
    lost = 1 - kept if is_traced(kept) else dephasing / unflipped
    rise, dephase = _angle(up), _angle(lost, kept)
    return [
        Gate(qml.RY, (1,), (rise,)),
        Gate(qml.CRY, (0, 1), (_angle(down) - rise,)),
        Gate(qml.CRY, (0, 2), (dephase,)),
        *controlled([Gate(qml.RY, (2,), (math.pi - dephase,))], (0, 1)),
        Gate(qml.CNOT, (1, 0)),
    ]


class KrausChannel(qml.operation.Channel):
    """As `qml.QubitChannel`, whose own check fails on matrices that are being differentiated."""

    @staticmethod
    def compute_kraus_matrices(*matrices: Array) -> list[Array]:
        return list(matrices)


@dataclass(frozen=True)
class Noise(Routine):
    """A channel on the first `qubits` wires, as a unitary on those and on clean further ones.

    It remembers which channel it is, so that a simulator of mixed states need not hold the others.
    `params` are the channel's own numbers, or for the kind `qml.QubitChannel` its Kraus matrices.
    """

    kind: Any
    settings: tuple[Hashable, ...]
    qubits: int
    params: tuple[Array, ...]
    inline = True

    @classmethod
    def of(cls, name: str, op: qml.operation.Channel, leaky: bool = False) -> Self:
        if named_noise(op) is not None:
            return cls(type(op), tuple(op.hyperparameters.values()), len(op.wires), tuple(op.data))
        kraus = read_kraus(f"{op.name} in {name}", op.kraus_matrices(), leaky)
        return cls(qml.QubitChannel, (), len(op.wires), tuple(kraus))

    @property
    def param_rank(self) -> int:  # type: ignore[override]
        return 2 if self.kind is qml.QubitChannel else 0

    @property
    def size(self) -> int:
        if self.kind is qml.QubitChannel:
            return self.qubits + qubits_for(len(self.params))
        return self.qubits + (1 if self.kind in _ONE_WIRE_OF_ENVIRONMENT else 2)

    @qml.QueuingManager.stop_recording()
    def channel(self, wires: Sequence[Hashable]) -> qml.operation.Channel:
        kind = KrausChannel if self.kind is qml.QubitChannel else self.kind
        return kind(*self.settings, *self.params, wires=wires[: self.qubits])

    def superoperator(self) -> Array:
        if self.kind is qml.QubitChannel:
            return sum(conjugation_superoperator(kraus, kraus) for kraus in self.params)
        return noise_of_kind(self.kind, self.params, self.settings).matrix()

    def build(self) -> Sequence[Step]:
        if self.kind is qml.QubitChannel:
            kraus = namespace(*self.params).stack(list(self.params))
            return [Isometry(self.size, (stinespring(kraus),))()]
        if self.kind in (qml.AmplitudeDamping, qml.PhaseDamping):
            leak = Gate(qml.CRY, (0, 1), (_angle(probability_in_range(*as_real(*self.params))),))
            return [leak, Gate(qml.CNOT, (1, 0))] if self.kind is qml.AmplitudeDamping else [leak]
        named = noise_of_kind(self.kind, self.params, self.settings)
        return _flips(*named) if isinstance(named, Flips) else _relaxation(*named)


def environment_size(op: Any) -> int:
    """The wires that purify a channel or a measurement, without making its `Noise`."""
    if not isinstance(op, qml.operation.Channel):
        return int(isinstance(op, qml.ops.MidMeasure))
    if is_named(op):
        return Noise(type(op), (), 0, ()).size
    return qubits_for(len(op.kraus_matrices()))


def leaves(routine: Routine) -> list[Step]:
    """Its steps, with every plain list of steps opened."""
    if not isinstance(routine, Block):
        return [routine()]
    result: list[Step] = []
    for step in routine.items:
        if isinstance(step, Call) and step.repeats == 1 and isinstance(step.routine, Block):
            result += [inner.on(step.wires) for inner in leaves(step.routine)]
        else:
            result.append(step)
    return result


def is_noise_call(step: Step) -> bool:
    return isinstance(step, Call) and isinstance(step.routine, Noise) and step.repeats == 1


def free_noise(steps: Sequence[Step], kept: Collection[Hashable]) -> list[bool]:
    """Which steps are a `Noise` whose environment nothing else uses, and so are its channel."""
    uses = Counter([*kept, *(wire for step in steps for wire in step.wires)])

    def is_free(step: Any) -> bool:
        return is_noise_call(step) and all(uses[w] == 1 for w in step.wires[step.routine.qubits :])

    return list(map(is_free, steps))


def with_channels(routine: Routine, kept: Collection[Hashable]) -> list[qml.operation.Operator]:
    """The routine as operations, with a channel for each `Noise` that can be one."""
    steps, wires = leaves(routine), range(routine.size)
    ops: list[qml.operation.Operator] = []
    pairs = zip(steps, free_noise(steps, kept), strict=True)
    for channels, run in itertools.groupby(pairs, operator.itemgetter(1)):
        group: Any = tuple(step for step, _ in run)
        if channels:
            ops += [step.routine.channel(step.wires) for step in group]
        else:
            ops += operations(Block(routine.size, group), wires, native=True, first=not ops)
    return ops
