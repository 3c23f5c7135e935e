"""PennyLane's channels as matrices on (row, column) pairs of a density matrix.

Its own Kraus matrices hold √(p + 1e-14), which invents rank at zero noise, or √p, which has no
slope there. These matrices are smooth in the noise wherever the channel itself is.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_uhlmann.linalg.arrays import (
    Array,
    as_complex,
    as_real,
    concrete,
    constant,
    is_traced,
    like,
    namespace,
)

WIDEST_SUPEROPERATOR = 3
"""The most wires of a channel whose matrix, of 16 to that power entries, is worth making."""

_PAULIS = {
    name: kind.compute_matrix()
    for name, kind in zip("IXYZ", (qml.I, qml.X, qml.Y, qml.Z), strict=True)
}
_UNITS = np.eye(16).reshape(4, 4, 4, 4)


def conjugation_superoperator(left: Array, right: Array) -> Array:
    """The matrix of ρ → left · ρ · right†."""
    left, right = as_complex(left, right)
    xp, size = namespace(left, right), left.shape[-1] ** 2
    product = left[..., :, None, :, None] * xp.conj(right)[..., None, :, None, :]
    return xp.reshape(product, (*product.shape[:-4], size, size))


def _weighted(weights: Sequence[Array], matrices: Sequence[np.ndarray]) -> Array:
    terms = zip(as_complex(*weights), matrices, strict=True)
    return sum(weight[..., None, None] * like(matrix, weight) for weight, matrix in terms)


class Flips(NamedTuple):
    """With this probability, one of these Pauli words, each as likely as the others."""

    probability: Array
    words: Sequence[str]

    @property
    def errors(self) -> list[np.ndarray]:
        return [reduce(np.kron, [_PAULIS[letter] for letter in word]) for word in self.words]

    def matrix(self) -> Array:
        mean = np.mean([conjugation_superoperator(error, error) for error in self.errors], axis=0)
        return _weighted([1 - self.probability, self.probability], [np.eye(len(mean)), mean])

    def kraus(self) -> np.ndarray:
        """For one NumPy probability. Unlike `matrix`, these keep a weight however small."""
        errors = self.errors
        weights = [1 - self.probability, *[self.probability / len(errors)] * len(errors)]
        return _roots(weights)[:, None, None] * np.array([np.eye(len(errors[0])), *errors])


class Relaxation(NamedTuple):
    """|1⟩ falls with probability `down`, |0⟩ rises with `up`, and a `coherence` is left.

    `dephasing` is (1 − up)(1 − down) − coherence², the loss of coherence that the flips do not
    explain. Each channel has its own formula for it, since that difference loses small values.
    """

    down: Array
    up: Array
    coherence: Array
    dephasing: Array

    def matrix(self) -> Array:
        units = _UNITS[0, 0], _UNITS[3, 0], _UNITS[0, 3], _UNITS[3, 3], _UNITS[1, 1] + _UNITS[2, 2]
        return _weighted([1 - self.up, self.up, self.down, 1 - self.down, self.coherence], units)

    def kraus(self) -> np.ndarray:
        """For NumPy numbers: no flip, no flip but a lost phase, a fall and a rise."""
        stays = 1 - self.up
        dephased = self.dephasing / stays if stays > 0 else 1 - self.down
        zero, lost, down, up = _roots([stays, dephased, self.down, self.up])
        one = self.coherence / zero if zero else 0.0
        entries = [[zero, 0, 0, one], [0, 0, 0, lost], [0, down, 0, 0], [0, 0, up, 0]]
        return np.reshape(entries, (4, 2, 2))


def _roots(weights: Sequence[Any]) -> np.ndarray:
    """PennyLane lets a probability pass 0 or 1 by a rounding error."""
    return np.sqrt(np.maximum(weights, 0))


def _thermal(excited: Array, t1: Array, t2: Array, time: Array) -> Relaxation:
    xp = namespace(excited, t1, t2, time)
    reset = -xp.expm1(-time / t1)
    # e^(−t/T1) − e^(−2t/T2), by the larger of the two, which cannot overflow.
    pure = -xp.exp(-time / t1) * xp.expm1(time / t1 - 2 * time / t2)
    dephasing = excited * (1 - excited) * reset**2 + pure
    return Relaxation((1 - excited) * reset, excited * reset, xp.exp(-time / t2), dephasing)


def _generalised(gamma: Array, p: Array) -> Relaxation:
    return Relaxation(gamma * (1 - p), gamma * p, _kept(gamma), gamma**2 * p * (1 - p))


def _reset(zero: Array, one: Array) -> Relaxation:
    left = 1 - zero - one
    return Relaxation(zero, one, left, zero * one + (zero + one) * left)


def _kept(gamma: Array) -> Array:
    """√(1 − γ). Its derivative at 1 is infinite, and must not make NaN of a coherence that is 0."""
    return (1 - gamma + 1e-30 * is_traced(gamma)) ** 0.5


_NAMED: dict[type, Callable[..., Flips | Relaxation]] = {
    qml.BitFlip: lambda p: Flips(p, "X"),
    qml.PhaseFlip: lambda p: Flips(p, "Z"),
    qml.DepolarizingChannel: lambda p: Flips(p, "XYZ"),
    qml.PauliError: lambda p, operators: Flips(p, [operators]),
    qml.PhaseDamping: lambda gamma: Relaxation(0 * gamma, 0 * gamma, _kept(gamma), gamma),
    qml.AmplitudeDamping: lambda gamma: Relaxation(gamma, 0 * gamma, _kept(gamma), 0 * gamma),
    qml.GeneralizedAmplitudeDamping: _generalised,
    qml.ResetError: _reset,
    qml.ThermalRelaxationError: _thermal,
}

NAMED_CHANNELS = frozenset(_NAMED)


def is_named(op: Any) -> bool:
    """Whether it is one of PennyLane's own channels that take strengths, and no matrices."""
    return type(op) in _NAMED


def named_noise(channel: Any) -> Flips | Relaxation | None:
    """What one of PennyLane's channels does, and None for any other."""
    if not is_named(channel):
        return None
    _check(channel, channel.data)
    return noise_of_kind(type(channel), channel.data, tuple(channel.hyperparameters.values()))


def noise_of_kind(
    kind: type, params: Sequence[Array], settings: Sequence[Any]
) -> Flips | Relaxation:
    """The same from the channel's numbers, which may be batches."""
    numbers = as_real(*params)
    count = 1 if kind is qml.ThermalRelaxationError else len(numbers)  # its others are times
    return _NAMED[kind](*map(probability_in_range, numbers[:count]), *numbers[count:], *settings)


def probability_in_range(probability: Array) -> Array:
    """Training may push a probability past 0 or 1. Under jit nothing can raise, so it gives NaN."""
    inside = abs(constant(probability) - 0.5) <= 0.5 + 1e-6
    if (known := concrete(inside)) is None:
        return probability * namespace(probability).where(inside, 1.0, np.nan)
    if not known.all():
        raise ValueError(
            "A channel has a probability outside [0, 1]. To train one, keep it inside, as by a "
            "sigmoid."
        )
    return probability


def superoperator(channel: Any) -> Array:
    if (named := named_noise(channel)) is None:
        return sum(conjugation_superoperator(kraus, kraus) for kraus in channel.kraus_matrices())
    return named.matrix()


def stacked_superoperators(example: Any, columns: Sequence[Array]) -> Array:
    """Of many channels like this named one, from a flat array for each of their parameters."""
    _check(example, columns)
    return noise_of_kind(type(example), columns, tuple(example.hyperparameters.values())).matrix()


def _check(channel: Any, params: Sequence[Array]) -> None:
    """PennyLane checks a channel's parameters only when it makes the Kraus matrices."""
    values: list[Any] = list(map(concrete, params))
    if len(channel.wires) == 1 and all(value is not None for value in values):
        for entry in set(np.broadcast(*values)):
            with np.errstate(all="ignore"):
                channel.compute_kraus_matrices(*entry, **channel.hyperparameters)
