"""PennyLane's channels as matrices on (row, column) pairs of a density matrix.

Its own Kraus matrices hold √(p + 1e-14), which invents rank at zero noise, or √p, which has no
slope there. These matrices are smooth in the noise wherever the channel itself is.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_uhlmann.math.arrays import Array, as_complex, as_real, concrete, is_traced, like, namespace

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

    def matrix(self) -> Array:
        errors = [reduce(np.kron, [_PAULIS[letter] for letter in word]) for word in self.words]
        mean = np.mean([conjugation_superoperator(error, error) for error in errors], axis=0)
        return _weighted([1 - self.probability, self.probability], [np.eye(len(mean)), mean])


class Relaxation(NamedTuple):
    """|1⟩ falls with probability `down`, |0⟩ rises with `up`, and a `coherence` is left."""

    down: Array
    up: Array
    coherence: Array

    def matrix(self) -> Array:
        units = _UNITS[0, 0], _UNITS[3, 0], _UNITS[0, 3], _UNITS[3, 3], _UNITS[1, 1] + _UNITS[2, 2]
        return _weighted([1 - self.up, self.up, self.down, 1 - self.down, self.coherence], units)


def _thermal(excited: Array, t1: Array, t2: Array, time: Array) -> Relaxation:
    xp = namespace(excited, t1, t2, time)
    reset = -xp.expm1(-time / t1)
    return Relaxation((1 - excited) * reset, excited * reset, xp.exp(-time / t2))


def _kept(gamma: Array) -> Array:
    """√(1 − γ). Its derivative at 1 is infinite, and must not make NaN of a coherence that is 0."""
    return (1 - gamma + 1e-30 * is_traced(gamma)) ** 0.5


_NAMED: dict[type, Callable[..., Flips | Relaxation]] = {
    qml.BitFlip: lambda p: Flips(p, "X"),
    qml.PhaseFlip: lambda p: Flips(p, "Z"),
    qml.DepolarizingChannel: lambda p: Flips(p, "XYZ"),
    qml.PauliError: lambda p, operators: Flips(p, [operators]),
    qml.PhaseDamping: lambda gamma: Relaxation(0 * gamma, 0 * gamma, _kept(gamma)),
    qml.AmplitudeDamping: lambda gamma: Relaxation(gamma, 0 * gamma, _kept(gamma)),
    qml.GeneralizedAmplitudeDamping: lambda g, p: Relaxation(g * (1 - p), g * p, _kept(g)),
    qml.ResetError: lambda zero, one: Relaxation(zero, one, 1 - zero - one),
    qml.ThermalRelaxationError: _thermal,
}


def named_noise(channel: Any) -> Flips | Relaxation | None:
    """What one of PennyLane's channels does, and None for any other."""
    if type(channel) not in _NAMED:
        return None
    _check(channel)
    return noise_of_kind(type(channel), channel.data, tuple(channel.hyperparameters.values()))


def noise_of_kind(
    kind: type, params: Sequence[Array], settings: Sequence[Any]
) -> Flips | Relaxation:
    """The same from unchecked numbers, which may be batches."""
    return _NAMED[kind](*as_real(*params), *settings)


def superoperator(channel: Any) -> Array:
    if (named := named_noise(channel)) is None:
        return sum(conjugation_superoperator(kraus, kraus) for kraus in channel.kraus_matrices())
    return named.matrix()


def _check(channel: Any) -> None:
    """PennyLane checks a channel's parameters only when it makes the Kraus matrices."""
    values: list[Any] = list(map(concrete, channel.data))
    if len(channel.wires) == 1 and all(value is not None for value in values):
        for entry in np.broadcast(*values):
            with np.errstate(all="ignore"):
                channel.compute_kraus_matrices(*entry, **channel.hyperparameters)
