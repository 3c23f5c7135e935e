"""What the expansion of a fidelity knows of its host: the device that will run its circuits."""

from dataclasses import dataclass
from typing import Any, Self

import pennylane as qml
from pennylane.devices import DefaultMixed, Device
from pennylane.transforms.core import Transform

from pl_uhlmann._internals.simulators import accepted_noise
from pl_uhlmann.math.arrays import is_trainable
from pl_uhlmann.templates.registers import Labels


@dataclass(frozen=True)
class Host:
    """The default knows nothing, and so gets plain gates, which every device runs.

    Attributes:
        wires: The device's, if it has fixed ones.
        noise: The names of the channels that it applies itself, `QubitDensityMatrix` among them.
        any_strength: Whether those may have any strength. Braket's flips stop at a half, and
            their shift rule goes to 1.
        samples: Whether the circuit has shots.
        method: The gradient method that will follow the expansion, as PennyLane gives it.
    """

    wires: Labels | None = None
    noise: frozenset[str] = frozenset()
    any_strength: bool = False
    samples: bool = False
    method: Any = None

    @classmethod
    def of(cls, device: Device, plain: bool = False) -> Self:
        """With `plain`, the user has asked for nothing but gates."""
        wires = None if device.wires is None else device.wires.labels
        if plain:
            return cls(wires)
        return cls(wires, accepted_noise(device), isinstance(device, DefaultMixed))

    @property
    def shifts(self) -> bool:
        """Whether a gradient takes further circuits, with shifted parameters."""
        return isinstance(self.method, Transform)

    def takes(self, noise: Any) -> bool:
        """Whether the device gets this noise as it is, and not as gates on further wires.

        PennyLane differentiates some channels only by finite differences, which shots would
        drown, and given matrices not at all.
        """
        if noise.name not in self.noise:
            return False
        trainable = any(map(is_trainable, noise.data))
        if isinstance(noise, (qml.QubitChannel, qml.QubitDensityMatrix)):
            return not trainable
        if not self.any_strength:
            return not trainable and all(strength <= 0.5 for strength in noise.data)
        return not (trainable and self.samples) or noise.grad_method == "A"


ANY_HOST = Host()
