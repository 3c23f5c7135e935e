"""The baseline: measure both states, work out the Uhlmann unitary, and apply it."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory, whole_number
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.states import (
    MixedCopies,
    comparable,
    read_preparation,
    refuse_batches,
    unwrapped,
)
from pl_uhlmann.circuits.routine import Routine, operations, without_gradient
from pl_uhlmann.devices.seeding import Executor, generator
from pl_uhlmann.math import uhlmann_unitary
from pl_uhlmann.templates.registers import Labels, read_registers

_TURNS = ((qml.RY, -np.pi / 2), (qml.RX, np.pi / 2), (qml.RZ, 0.0))  # X, Y and Z onto Z


@dataclass(frozen=True)
class TomographyResult:
    """What tomography found.

    Attributes:
        unitary: The estimated Uhlmann unitary, for `qml.QubitUnitary` on the purifying wires.
        fidelity: The fidelity with |σ⟩ that it reaches from the true |ρ⟩.
        copies: The copies measured, of both states together.
    """

    unitary: np.ndarray = field(repr=False)
    fidelity: float
    copies: int

    def __str__(self) -> str:
        rows = {"fidelity": f"{self.fidelity:.4f}", "copies": readable(self.copies)}
        return summary("Transformation by tomography", rows)


def _estimated_ket(state: Routine, wires: Labels, shots: int, device: Executor) -> np.ndarray:
    """The leading eigenvector of the linear inversion of all Pauli settings."""
    simulated = device.name.startswith(("default.", "lightning.", "uhlmann."))
    preparation = operations(state, wires, native=simulated, first=True)
    tapes = [
        qml.tape.QuantumScript(
            preparation + [kind(angle, w) for (kind, angle), w in zip(setting, wires, strict=True)],
            [qml.probs(wires)],
            shots=shots,
        )
        for setting in itertools.product(_TURNS, repeat=len(wires))
    ]
    count = len(wires)
    tensor = np.reshape(device(tapes), (3,) * count + (2,) * count)
    bras = np.array([kind.compute_matrix(angle) for kind, angle in _TURNS])
    duals = np.einsum("soi,soj->soij", bras.conj(), bras) - np.eye(2) / 3
    for left in range(count, 0, -1):
        tensor = np.tensordot(tensor, duals, ((0, left), (0, 1)))
    matrix = tensor.transpose([*range(0, 2 * count, 2), *range(1, 2 * count, 2)])
    return np.linalg.eigh(matrix.reshape(2**count, -1))[1][:, -1]


def transform_by_tomography(
    rho: Any,
    sigma: Any,
    system_wires: Any,
    purifying_wires: Any,
    *,
    copies: int,
    device: Any = "lightning.qubit",
    seed: Any = None,
) -> TomographyResult:
    """Estimates both purifications from Pauli measurements, and applies their Uhlmann unitary.

    The states and wires are those of `UhlmannTransform`, and `device` and `seed` those of
    `estimate_fidelity`. `copies` are shared evenly among the 3ⁿ settings of each state.

    >>> rho, sigma = [1, 0, 0, 0], [0, 1, 0, 0]
    >>> result = pu.transform_by_tomography(rho, sigma, [0], [1], copies=9000, seed=1)
    >>> print(f"{result.fidelity:.2f}")
    1.00
    """
    system, purifying = read_registers(system_wires=system_wires, purifying_wires=purifying_wires)
    wires = system + purifying
    settings = 2 * 3 ** len(wires)
    shots = whole_number("copies", copies, settings) // settings
    require_memory(
        3 * COMPLEX_BYTES * 6 ** len(wires), f"Tomography of {len(wires)} wires", "Use fewer."
    )
    states = []
    rho, sigma = comparable({"rho": rho, "sigma": sigma})
    for name, state in (("rho", rho), ("sigma", sigma)):
        if isinstance(state, MixedCopies):
            raise ValueError(f"{name} is MixedCopies, and this baseline measures purifications.")
        states.append(without_gradient(read_preparation(name, unwrapped(state), system, purifying)))
    refuse_batches("rho and sigma", tuple(states))
    with qml.QueuingManager.stop_recording():
        device = Executor(device, seed, generator(seed))
        kets = [_estimated_ket(state, wires, shots, device) for state in states]
        unitary = uhlmann_unitary(*kets, system_dim=2 ** len(system))
        ops = operations(states[0], wires, native=True, first=True)
        ops += [qml.QubitUnitary(unitary, purifying), *operations(states[1].inverse, wires)]
        tape = qml.tape.QuantumScript(ops, [qml.probs(wires)])
        (outcomes,) = qml.execute([tape], qml.device("default.qubit"), diff_method=None)
    return TomographyResult(unitary, float(outcomes[0]), shots * settings)
