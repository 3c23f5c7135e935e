"""The baseline: measure both states, work out the Uhlmann unitary, and apply it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory, whole_number
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.models import Sampler, Unpurified
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    read_access,
    reconcile_pair,
    refuse_batches,
)
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.kets import ket_of
from pl_uhlmann.circuits.routine import Routine, without_gradient
from pl_uhlmann.estimation.baselines.pauli_meter import PauliMeter
from pl_uhlmann.estimation.inputs import describe
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.factors import matrix_root
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.math import uhlmann_unitary
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor
from pl_uhlmann.templates.registers import Labels, read_registers
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, WiresLike


@dataclass(frozen=True)
class TomographyResult:
    """What tomography found.

    Attributes:
        unitary: The estimated Uhlmann unitary, for `qml.QubitUnitary` on the purifying wires.
        fidelity: The fidelity with |σ⟩ that it reaches from the true |ρ⟩.
        copies: The copies measured, of both states together.
        queries: The runs of the two circuits and their inverses, if `queries` was given.
    """

    unitary: np.ndarray = field(repr=False)
    fidelity: float
    copies: int
    queries: int = 0

    def __str__(self) -> str:
        cost = {"queries": self.queries} if self.queries else {"copies": self.copies}
        rows = {"fidelity": f"{self.fidelity:.4f}"} | {k: readable(n) for k, n in cost.items()}
        return summary("Transformation by tomography", rows)


def transform_by_tomography(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    copies: int | None = None,
    queries: int | None = None,
    device: DeviceLike = "lightning.qubit",
    seed: Seed = None,
    checkpoint: FilePath | None = None,
) -> TomographyResult:
    """Estimates both purifications from Pauli measurements, and applies their Uhlmann unitary.

    Give one of `copies` and `queries`.

    Args:
        rho: A state, in any form that `UhlmannTransform` takes.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires whose reduced states are compared.
        purifying_wires: The states' other wires, on which the Uhlmann unitary acts.
        copies: The most copies to measure, shared evenly among the Pauli settings. `MixedCopies`
            are measured on the system alone, in two rounds, and stand for their canonical
            purification.
        queries: The most runs of the two circuits and their inverses. Reflections magnify the error
            of each estimate for the next, so it falls as 1/queries and not as its root.
        device: The device that measures the states, or its name.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.

    Returns:
        The unitary, the fidelity that it reaches, and the copies or queries that it took.

    >>> rho, sigma = [1, 0, 0, 0], [0, 1, 0, 0]
    >>> result = pu.transform_by_tomography(rho, sigma, [0], [1], copies=9000, seed=1)
    >>> print(f"{result.fidelity:.2f}")
    1.00
    """
    if (copies is None) == (queries is None):
        raise ValueError("Give one of copies and queries, which also chooses the access model.")
    system, purifying = read_registers(system_wires=system_wires, purifying_wires=purifying_wires)
    wires = system + purifying
    given = dict(zip(("rho", "sigma"), reconcile_pair(rho, sigma, system, purifying), strict=True))
    sizes = [len(system if isinstance(s, MixedCopies) else wires) for s in given.values()]
    settings = sum(3**size for size in sizes)
    name, budget = ("copies", copies) if queries is None else ("queries", queries)
    each = whole_number(name, budget, settings) // settings
    require_memory(
        3 * COMPLEX_BYTES * 6 ** max(sizes), f"Tomography of {max(sizes)} wires", "Use fewer."
    )
    states = [_read(*item, system, purifying, queries is not None) for item in given.items()]
    refuse_batches("rho or sigma", tuple(states))
    rows, columns = len(system), 2 ** len(purifying)

    def canonical(density: np.ndarray) -> np.ndarray:
        return padded(matrix_root(density), columns).ravel()

    log = ShotLog(checkpoint, seed, device)
    meter = PauliMeter(Executor(device, log), wires, isinstance(device, str))
    call = {"function": "transform_by_tomography", name: budget} | describe(
        system, purifying, device
    )
    with qml.QueuingManager.stop_recording(), log.running(call, tuple(states), progress=False):
        estimates, true = [], []
        for state in states:
            if isinstance(state, Copy):
                estimates.append(canonical(meter.density(state, each)))
                factor = ket_of(state.circuit, rows)
                true.append(canonical(factor @ dagger(factor)))
            else:
                estimate = meter.ket if queries is None else meter.refined_ket
                estimates.append(estimate(state, each))
                true.append(ket_of(state).ravel())
    unitary = uhlmann_unitary(*estimates, system_dim=2**rows)
    reached = min(1.0, abs(np.vdot(true[1], true[0].reshape(-1, columns) @ unitary.T)) ** 2)
    used = (meter.runs, 0) if queries is None else (0, meter.runs)
    return TomographyResult(unitary, float(reached), *used)


def _read(name: str, state: Any, system: Labels, purifying: Labels, queried: bool) -> Routine:
    """The circuit of a purification, or a `Copy` of a mixed state."""
    if queried and isinstance(state, (Copies, MixedCopies)):
        raise ValueError(
            f"{name} is {type(state).__name__}, which cannot be inverted. Give copies in place of "
            "queries, or give the state's circuit."
        )
    access = read_access(name, state, system, purifying)
    if isinstance(access, Unpurified):
        return without_gradient(access.copy)
    return without_gradient(
        access.preparation.circuit if isinstance(access, Sampler) else access.preparation
    )
