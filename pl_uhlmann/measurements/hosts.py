"""What the expansion of a fidelity knows of its host: the device that will run its circuits."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import pennylane as qml
from pennylane.devices import DefaultMixed, Device
from pennylane.transforms.core import Transform

from pl_uhlmann.linalg.arrays import is_trainable
from pl_uhlmann.services.clifford import CLIFFORD
from pl_uhlmann.services.simulators import Costs, accepted_noise, costs_of, takes_matrices
from pl_uhlmann.templates.registers import Labels

_WIDEST_MATRIX = 6  # wires
_FAIL_WHEN_TRAINED = qml.GeneralizedAmplitudeDamping, qml.ThermalRelaxationError


@dataclass(frozen=True)
class Host:
    """The default knows nothing, and so gets plain gates, which every device runs.

    Attributes:
        wires: The device's, if it has fixed ones.
        name: The device's.
        costs: What it needs for a gate, if it is a simulator that we know.
        takes_matrices: Whether constant gates may reach it multiplied out.
        noise: The names of the channels that it applies itself, `QubitDensityMatrix` among them.
        any_strength: Whether those may have any strength. Braket's flips stop at a half, and
            their shift rule goes to 1.
        samples: Whether the circuit has shots.
        method: The gradient method that will follow the expansion, as PennyLane gives it.
    """

    wires: Labels | None = None
    name: str = ""
    costs: Costs | None = None
    takes_matrices: bool = False
    noise: frozenset[str] = frozenset()
    any_strength: bool = False
    samples: bool = False
    method: Any = None

    @classmethod
    def of(cls, device: Device, plain: bool = False) -> Self:
        """With `plain`, the user has asked for nothing but gates."""
        wires = None if device.wires is None else device.wires.labels
        host = cls(wires, device.name, costs_of(device))
        if plain:
            return host
        return replace(
            host,
            takes_matrices=takes_matrices(device),
            noise=accepted_noise(device),
            any_strength=isinstance(device, DefaultMixed) or device.name == CLIFFORD,
        )

    @property
    def shifts(self) -> bool:
        """Whether a gradient takes further circuits, with shifted parameters."""
        return isinstance(self.method, Transform)

    def widest_matrix(self, wires: int) -> int:
        """The most wires of a matrix that saves it time in a circuit of this many, or 0.

        A matrix on k wires costs 2ᵏ products an entry, which pays while handling a gate costs more.
        """
        if not self.takes_matrices or self.costs is None:
            return 0
        per_pass = self.costs.seconds_per_entry * self.costs.entries_per_wire ** min(wires, 40)
        affordable = math.floor(math.log2(16 * self.costs.seconds_per_gate / per_pass))
        # NumPy multiplies by a small matrix as quickly as it applies one gate.
        least = 4 if self.name.startswith("default.") else 2
        return max(least, min(_WIDEST_MATRIX, affordable))

    def takes(self, noise: Any) -> bool:
        """Whether the device gets this noise as it is, and not as gates on further wires.

        PennyLane differentiates some channels only by finite differences, which shots would
        drown, and others not reliably at all.
        """
        if noise.name not in self.noise or (self.name == CLIFFORD and not self.samples):
            return False
        trainable = any(map(is_trainable, noise.data))
        if isinstance(noise, (qml.QubitChannel, qml.QubitDensityMatrix)):
            return not trainable
        if trainable and isinstance(noise, _FAIL_WHEN_TRAINED):
            return False
        if not self.any_strength:
            return not trainable and all(strength <= 0.5 for strength in noise.data)
        return not (trainable and self.samples) or noise.grad_method == "A"


ANY_HOST = Host()
