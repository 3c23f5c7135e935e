"""Making devices by name, and putting the shots of any device under a seed."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import require_extra
from pl_uhlmann._internals.devices import generator_of
from pl_uhlmann._internals.lightning import runs_under_mpi
from pl_uhlmann._warnings import warn
from pl_uhlmann.services.queues import Queue, Sent
from pl_uhlmann.typing import Seed

_EXTRAS = {
    "braket.": "braket",
    "qiskit.": "qiskit",
    "lightning.kokkos": "kokkos",
    "lightning.gpu": "gpu",
}


def generator(seed: Seed) -> np.random.Generator:
    """From anything that NumPy takes, or a JAX key."""
    if qml.math.get_interface(seed) == "jax":
        import jax

        is_key = jax.dtypes.issubdtype(jax.numpy.asarray(seed).dtype, jax.dtypes.prng_key)
        seed = np.asarray(jax.random.key_data(seed) if is_key else seed).tolist()
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be None, a whole number of at least 0, or a generator, got {seed!r}."
        ) from None


def mpi_world() -> Any:
    return require_extra("mpi4py.MPI", "mpi").COMM_WORLD


def world_of(device: Any) -> Any:
    """The MPI processes that run the device or its backend together, or None."""
    if not hasattr(device, "execute"):
        return None
    return mpi_world() if runs_under_mpi(device) else getattr(backend_of(device), "world", None)


def backend_of(device: Any) -> Any:
    """The `Backend` of a `uhlmann.qubit`, or of a transformed copy of one, and else None."""
    return vars(device).get("_backend")


def named_device(argument: str, name: str, wires: Any, **options: Any) -> Any:
    try:
        return qml.device(name, wires=wires, **options)
    except qml.exceptions.DeviceError as cause:
        extra = next((e for start, e in _EXTRAS.items() if name.startswith(start)), None)
        if "does not exist" not in str(cause):
            raise
        if extra is None:
            example = '"lightning.qubit"' + ' or "mps"' * (argument == "backend")
            reason = f"is no installed device. Give a name such as {example}."
        else:
            reason = f'is not installed. From a clone, run pip install ".[{extra}]".'
        raise qml.exceptions.DeviceError(f"{argument}={name!r} {reason}") from cause
    except TypeError as cause:
        raise TypeError(
            f"{argument}={name!r} cannot be made from its name and {sorted(options)}: {cause}. "
            "Make it with qml.device, and pass that."
        ) from cause


@contextlib.contextmanager
def seeded(device: Any, rng: np.random.Generator, offset: int = 0) -> Iterator[bool]:
    """Puts the device's shots under `rng` for a while, and says whether that worked.

    Another `offset` gives other shots, for the same draws from `rng`.
    """
    inner = getattr(backend_of(device), "given", None)
    with contextlib.ExitStack() as stack:
        if (own := generator_of(device)) is not None:
            bits = own.bit_generator
            stack.callback(setattr, bits, "state", bits.state)
            bits.state = type(bits)(int(rng.integers(2**63)) + offset).state
        yield own is not None and (inner is None or stack.enter_context(seeded(inner, rng, offset)))


class Reseeded(Queue):
    """Gives each task a seed of its own, which follows from the one in a Qiskit device's `options`.

    Such a simulator starts from its seed again at every run. A circuit that is sent twice would
    return the same shots twice, and an interval would count them as independent.

    The tasks are numbered from `start`, which must be beyond those of earlier rounds.
    """

    def __init__(self, queue: Queue, options: Any, start: int) -> None:
        self._queue, self._options, self._numbers = queue, options, itertools.count(start)

    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        seed = self._options["seed_simulator"]
        rng = np.random.default_rng([seed, next(self._numbers)])
        self._options["seed_simulator"] = int(rng.integers(1, 2**31))
        try:
            return self._queue.send(tapes)
        finally:
            self._options["seed_simulator"] = seed


def warn_unseeded(device: Any) -> None:
    warn(
        f"seed does not reach the shots of {device.name}. To repeat a run, give that device a seed "
        "of its own."
    )
