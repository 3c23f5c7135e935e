"""Running the circuits of a public function on the device that the user gave it."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import runs_under_mpi
from pl_uhlmann._internals.services import fence, shot_limits
from pl_uhlmann.engines.seeding import mpi_world, named_device, seeded, warn_unseeded
from pl_uhlmann.measurements.services import for_service
from pl_uhlmann.typing import Seed

_AER = "qiskit.aer"


class Executor:
    """Runs tapes on the `device` argument of a public function, under its `seed`."""

    def __init__(self, device: Any, seed: Seed, rng: np.random.Generator) -> None:
        if not isinstance(device, str) and not hasattr(device, "execute"):
            raise ValueError(f"device must be a PennyLane device or its name, got {device!r}.")
        self._given, self._rng, self._has_seed, self._warned = device, rng, seed is not None, False
        self._made: Any = None
        if self.name == "default.tensor":
            raise ValueError(
                "device is default.tensor, which takes no shots. Pass "
                'qml.device("uhlmann.qubit", backend="mps").'
            )

    @property
    def name(self) -> str:
        return self._given if isinstance(self._given, str) else self._given.name

    @property
    def wires(self) -> Sequence[Hashable] | None:
        return None if isinstance(self._given, str) else self._given.wires

    @property
    def least_shots(self) -> int:
        """A circuit with fewer shots is padded to these, and paid for as such."""
        return shot_limits(self._given).least

    @property
    def holds_mps(self) -> bool:
        return getattr(getattr(self._given, "_context", None), "truncation", None) is not None

    def fence(self, wires: Sequence[Hashable]) -> list[Any]:
        return fence(self._device(qml.wires.Wires(wires)), wires)

    def _device(self, wires: qml.wires.Wires) -> Any:
        if not isinstance(self._given, str):
            return self._given
        if self._given == _AER:  # whose seed repeats at every run, so each gets a new one
            return named_device(
                "device", _AER, wires, seed_simulator=int(self._rng.integers(2**31))
            )
        fixed = not self._given.startswith(("uhlmann.", "default.", "lightning."))
        if self._made is None or (fixed and self._made.wires != wires):
            self._made = named_device("device", self._given, wires if fixed else None)
        return self._made

    def __call__(self, tapes: Sequence[QuantumScript]) -> Any:
        device = self._device(qml.wires.Wires.all_wires([tape.wires for tape in tapes]))
        with contextlib.ExitStack() as stack:
            if self._has_seed and self._given != _AER:
                reached = stack.enter_context(seeded(device, self._rng))
                if not reached and not self._warned:
                    self._warned = True
                    warn_unseeded(device)
            results = qml.execute(tapes, for_service(device, own=True), diff_method=None)
        # What runs next depends on these, and every MPI process must run the same.
        shared = runs_under_mpi(device) or getattr(vars(device).get("_backend"), "world", None)
        return mpi_world().bcast(results) if shared else results
