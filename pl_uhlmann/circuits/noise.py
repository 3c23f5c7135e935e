"""Stinespring dilations of PennyLane's channels, differentiable in the noise parameters."""

import math
from collections.abc import Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.control import controlled
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.routine import Block, Gate, Routine, Step
from pl_uhlmann.closed_forms.superoperators import Flips, named_noise
from pl_uhlmann.math.arrays import (
    Array,
    as_real,
    constant,
    epsilon,
    is_single,
    is_traced,
    namespace,
)
from pl_uhlmann.math.kraus import read_kraus, stinespring

_CONTROLLED_PAULIS = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}


def _floored(probability: Array) -> Array:
    """An amplitude is the root of a probability, whose derivative at 0 is infinite.

    A traced one is therefore lifted just off 0, where that derivative times the small one of
    anything measured is right. A constant one stays exact, so that no rank is invented.
    """
    least = (1e-7 if is_single(probability) else 1e-14) * is_traced(probability)
    fixed = constant(probability)
    return probability + namespace(fixed).clip(least - fixed, 0, None)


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
    wrap_tape = _angle(probability, 3 - 3 * probability)
    return [
        Gate(qml.RY, (1,), (_angle(2 * probability, 3 - 2 * probability),)),
        Gate(qml.RY, (2,), (wrap_tape,)),
        Gate(qml.CRY, (1, 2), (math.pi / 2 - wrap_tape,)),
        Gate(qml.CNOT, (1, 0)),
        Gate(qml.CZ, (2, 0)),
    ]


def _relaxation(down: Array, up: Array, coherence: Array) -> list[Step]:
    """Wire 1 calls for a flip. Wire 2 tells a fall from a rise, and dephases what did not flip."""
    kept = _floored(coherence) ** 2 / (_floored(1 - up) * _floored(1 - down) + 1e-36)
    lost = 1 - kept
    if not is_traced(lost):
        lost = lost * (lost > 8 * epsilon(lost))
    rise, dephase = _angle(up), _angle(lost, kept)
    return [
        Gate(qml.RY, (1,), (rise,)),
        Gate(qml.CRY, (0, 1), (_angle(down) - rise,)),
        Gate(qml.CRY, (0, 2), (dephase,)),
        *controlled([Gate(qml.RY, (2,), (math.pi - dephase,))], (0, 1)),
        Gate(qml.CNOT, (1, 0)),
    ]


def dilation(name: str, op: Any) -> Routine:
    """A unitary on the channel's wires and then on clean ones, which acts as the channel."""
    steps: Sequence[Step]
    if (named := named_noise(op)) is None:
        isometry = stinespring(read_kraus(f"{op.name} in {name}", op.kraus_matrices()))
        return Isometry(isometry.shape[0].bit_length() - 1, (isometry,))
    if isinstance(named, Flips):
        steps = _flips(*named)
    elif type(op) in (qml.AmplitudeDamping, qml.PhaseDamping):
        leak = Gate(qml.CRY, (0, 1), (_angle(*as_real(*op.data)),))
        steps = [leak, Gate(qml.CNOT, (1, 0))] if type(op) is qml.AmplitudeDamping else [leak]
    else:
        steps = _relaxation(*named)
    return Block(1 + max(max(step.wires) for step in steps), tuple(steps))
