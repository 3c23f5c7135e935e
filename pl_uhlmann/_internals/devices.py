"""What we need of PennyLane's devices beyond their public interface."""

import sys
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform

from pl_uhlmann._internals import workflow


def generator_of(device: Any) -> np.random.Generator | None:
    """What a simulator draws its shots from. Transformed copies of the device share it."""
    own = vars(device)
    drawn = own.get("_rng") if own.get("_prng_key") is None else None
    return drawn if isinstance(drawn, np.random.Generator) else None


def sampling_options(device: Any) -> dict[str, Any]:
    """What a subclass of `default.mixed` must hand to its measuring functions."""
    return {"rng": device._rng, "prng_key": device._prng_key}


def shot_generator(device: Any) -> np.random.Generator:
    """A NumPy generator under the seed of `default.mixed`, which may be a JAX key."""
    if device._prng_key is None:
        return device._rng
    return np.random.default_rng(np.asarray(sys.modules["jax"].random.key_data(device._prng_key)))


def active_debugger(device: Any) -> Any:
    """What collects snapshots from the device, if they are being collected."""
    debugger = device._debugger
    return debugger if debugger is not None and debugger.active else None


def one_column_observable(vector: np.ndarray, index: int, idle: int) -> qml.SparseHamiltonian:
    """|vector⟩⟨index|, with `idle` further wires in |0⟩.

    The adjoint method starts from O|state⟩ and never checks that O is Hermitian.
    """
    size = len(vector) << idle
    starts = (np.arange(size + 1, dtype=np.int64) + (1 << idle) - 1) >> idle
    columns = np.full(len(vector), index << idle, dtype=np.int64)
    matrix = scipy.sparse.csr_matrix((vector, columns, starts), shape=(size, size))
    return qml.SparseHamiltonian(matrix, range(size.bit_length() - 1))


def added_transforms(device: Any) -> list[Any]:
    """The transforms that a user has applied to a device."""
    own = vars(device)
    if "_original_device" not in own:
        return []
    return [
        *added_transforms(own["_original_device"]),
        BoundTransform(own["transform"], own["targs"], own["tkwargs"]),
    ]


def untransformed(device: Any) -> Any:
    """The device that those transforms were applied to."""
    inner = vars(device).get("_original_device")
    return device if inner is None else untransformed(inner)


def after(first: Any, gradient: Any) -> Any:
    """The gradient transform, acting on what the transform `first` makes of a tape.

    A workflow runs a gradient's `expand_transform` before it takes the gradient, and the device's
    own preprocessing only on the shifted tapes.
    """
    if not isinstance(gradient, Transform) or hasattr(gradient.expand_transform, "first"):
        return gradient

    def expand(tape: QuantumScript, **options: Any) -> Any:
        steps = qml.CompilePipeline(first)
        if gradient.expand_transform:
            steps.add_transform(qml.transform(gradient.expand_transform), **options)
        tapes, combine = steps([tape])
        return tapes, lambda results: combine(results)[0]

    expand.first = first  # type: ignore[attr-defined]
    return qml.transform(gradient.tape_transform, expand_transform=expand, final_transform=True)


class NotCompilable:
    """Catalyst asks for this property first, and without it blames a missing file."""

    @property
    def qjit_capabilities(self) -> None:
        if qml.compiler.active():
            raise qml.exceptions.DeviceError(
                "qml.qjit cannot compile the uhlmann devices, which are written in Python. Use "
                "jax.jit on them, or qml.qjit on lightning.qubit with a positive delta."
            )
        raise AttributeError("qjit_capabilities")


def truncation_of(device: Any) -> Any:
    """The limits on the MPS of one of our two devices, or None if it holds none."""
    return getattr(getattr(device, "_context", None), "truncation", None)


def has_noise_model(device: Any) -> bool:
    return not workflow.NOISE.isdisjoint(map(workflow.stock_name, added_transforms(device)))
