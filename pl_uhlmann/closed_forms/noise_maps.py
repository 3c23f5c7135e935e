"""PennyLane's channels as matrices on (row, column) pairs of a density matrix.

Its own Kraus matrices hold √(p + 1e-14), which invents rank at zero noise, or √p, which has no
slope there. These matrices are smooth in the noise wherever the channel itself is.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.math.arrays import Array, as_complex, concrete, like, namespace

_PAULIS = {
    name: kind.compute_matrix()
    for name, kind in zip("IXYZ", (qml.I, qml.X, qml.Y, qml.Z), strict=True)
}
_UNITS = np.eye(16).reshape(4, 4, 4, 4)


def sandwich(left: Array, right: Array) -> Array:
    """The matrix of ρ → left · ρ · right†."""
    left, right = as_complex(left, right)
    xp, size = namespace(left, right), left.shape[-1] ** 2
    product = left[..., :, None, :, None] * xp.conj(right)[..., None, :, None, :]
    return xp.reshape(product, (*product.shape[:-4], size, size))


def _weighted(weights: Sequence[Array], matrices: Sequence[np.ndarray]) -> Array:
    numbers = as_complex(*weights)
    terms = zip(numbers, matrices, strict=True)
    return sum(weight[..., None, None] * like(matrix, weight) for weight, matrix in terms)


def _flips(p: Array, words: Sequence[str]) -> Array:
    """With probability p, one of these Pauli words, each as likely as the others."""
    errors = [reduce(np.kron, [_PAULIS[letter] for letter in word]) for word in words]
    mean = np.mean([sandwich(error, error) for error in errors], axis=0)
    return _weighted([1 - p, p], [np.eye(len(mean)), mean])


def _relaxation(down: Array, up: Array, coherence: Array) -> Array:
    """|1⟩ falls with probability `down`, |0⟩ rises with `up`, and coherences shrink."""
    units = _UNITS[0, 0], _UNITS[3, 0], _UNITS[0, 3], _UNITS[3, 3], _UNITS[1, 1] + _UNITS[2, 2]
    return _weighted([1 - up, up, down, 1 - down, coherence], units)


def _thermal(excited: Array, t1: Array, t2: Array, time: Array) -> Array:
    xp = namespace(excited, t1, t2, time)
    excited, t1, t2, time = as_complex(excited, t1, t2, time)
    reset = 1 - xp.exp(-time / t1)
    return _relaxation((1 - excited) * reset, excited * reset, xp.exp(-time / t2))


def _kept(gamma: Array) -> Array:
    """√(1 − γ). Its slope at 1 is infinite, and must not make NaN of a coherence that is 0."""
    return (1 - gamma + 1e-30) ** 0.5


_NAMED: dict[type, Callable[..., Array]] = {
    qml.BitFlip: lambda p: _flips(p, "X"),
    qml.PhaseFlip: lambda p: _flips(p, "Z"),
    qml.DepolarizingChannel: lambda p: _flips(p, "XYZ"),
    qml.PauliError: lambda p, operators: _flips(p, [operators]),
    qml.PhaseDamping: lambda gamma: _relaxation(0.0, 0.0, _kept(gamma)),
    qml.AmplitudeDamping: lambda gamma: _relaxation(gamma, 0.0, _kept(gamma)),
    qml.GeneralizedAmplitudeDamping: lambda g, p: _relaxation(g * (1 - p), g * p, _kept(g)),
    qml.ResetError: lambda zero, one: _relaxation(zero, one, 1 - zero - one),
    qml.ThermalRelaxationError: _thermal,
}


def noise_map(channel: Any) -> Array:
    if type(channel) not in _NAMED:
        return sum(sandwich(kraus, kraus) for kraus in channel.kraus_matrices())
    check_noise(channel)
    return _NAMED[type(channel)](*channel.data, **channel.hyperparameters)


def check_noise(channel: Any) -> None:
    """PennyLane checks a channel's parameters only when it makes the Kraus matrices."""
    values: list[Any] = list(map(concrete, channel.data))
    if all(value is not None for value in values):
        for entry in np.broadcast(*values):
            with np.errstate(all="ignore"):
                channel.compute_kraus_matrices(*entry, **channel.hyperparameters)
