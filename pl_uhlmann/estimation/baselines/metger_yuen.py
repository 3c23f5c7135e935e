"""The earlier algorithm of Metger and Yuen: block-encode measured states, and take the sign."""

import math
from dataclasses import dataclass, field

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import TooLargeError, fraction
from pl_uhlmann._report import readable, summary
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.layers import bell_pairs, swaps
from pl_uhlmann.circuits.matrices import multiplexed
from pl_uhlmann.circuits.qsvt import SignSequence
from pl_uhlmann.circuits.routine import (
    MAX_GATES,
    Block,
    Gate,
    Routine,
    inverted,
    operations,
    split_wires,
)
from pl_uhlmann.estimation.baselines.pauli_meter import PauliMeter
from pl_uhlmann.estimation.inputs import describe, device_labels, read_states
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.purifications import overlap_matrix
from pl_uhlmann.qsp.certificate import Promise
from pl_uhlmann.qsp.phases import MAX_DEGREE
from pl_uhlmann.qsp.sign import SignPolynomial, sign_within
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import SIMULATORS, Executor
from pl_uhlmann.services.fingerprints import device_name
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.registers import read_registers, read_work_wires
from pl_uhlmann.typing import DeviceLike, FilePath, Seed, State, WiresLike

_POLYNOMIALS_SHARE = 0.75  # of the loss; tomography gets the rest


@dataclass(frozen=True)
class MetgerYuenResult:
    """What the algorithm reached, and what it used.

    Attributes:
        fidelity: The fidelity of the transformed |ρ⟩ with |σ⟩, with the work wires back in |0…0⟩.
        degree: The degree of the sign polynomial.
        queries: The runs of the two circuits and their inverses, tomography included.
        operation: The transformation, on the purifying wires and then its work wires.
    """

    fidelity: float
    degree: int
    queries: int
    operation: qml.operation.Operation = field(repr=False, compare=False)

    def __str__(self) -> str:
        counts = {"degree": readable(self.degree), "queries": readable(self.queries)}
        return summary("Metger-Yuen transformation", {"fidelity": f"{self.fidelity:.4f}"} | counts)


def transform_by_metger_yuen(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike,
    *,
    delta: float,
    confidence: float = 0.95,
    device: DeviceLike = "uhlmann.qubit",
    seed: Seed = None,
    checkpoint: FilePath | None = None,
) -> MetgerYuenResult:
    """Runs the algorithm that the paper improves on, for comparison, on up to about 2+2 qubits.

    It measures both purifications, block-encodes M = Tr_A |σ⟩⟨ρ| from the results, and applies the
    sign polynomial. The block is d_A³ d_B² times smaller than ours, and the degree that much
    greater.

    Args:
        rho: A circuit or an array. Copies are refused, because the circuit is inverted.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires whose reduced states are compared.
        purifying_wires: The states' other wires, on which the Uhlmann unitary acts.
        delta: What the fidelity reached may lose of F.
        confidence: The least probability of losing no more.
        device: A simulator or its name. Ours give the circuit's value in closed form, and any other
            runs its gates.
        seed: Makes the result reproducible, or warns that it does not reach the device's shots.
        checkpoint: A file that keeps every shot as it comes back. After an error or an
            interruption, repeat the call to resume, and no shot is paid for twice.

    Returns:
        The fidelity reached, and the queries that it took.

    >>> rho, sigma = [1, 0, 0, 0], [0, 1, 0, 0]
    >>> result = pu.transform_by_metger_yuen(rho, sigma, [0], [1], delta=0.1, seed=1)
    >>> result.fidelity > 0.9, result.degree > 1000
    (True, True)
    """
    system, purifying = read_registers(system_wires=system_wires, purifying_wires=purifying_wires)
    delta, risk = fraction("delta", delta), 1 - fraction("confidence", confidence)
    log = ShotLog(checkpoint, seed, device)
    executor = Executor(device, log)
    described = device_name(device, with_noise=True)
    if not executor.name.startswith(SIMULATORS) or described != executor.name:
        raise ValueError(
            f"device is {described}, and this circuit is far too long for any but a "
            'plain simulator. Use "uhlmann.qubit" or "lightning.qubit".'
        )
    with qml.QueuingManager.stop_recording():
        states = read_states(rho, sigma, system, purifying, grow=False)
        circuits = [state.preparation for state in states if isinstance(state, Oracle)]
        if len(circuits) < 2:
            raise ValueError("rho and sigma are inverted here. Give them as circuits, not copies.")
        n_a, n_b = len(system), len(purifying)
        polynomial, shots = _plan(n_a, n_b, delta, risk)
        formula = executor.name.startswith("uhlmann.")
        size = 4 * n_a + 3 * n_b + 3
        wires = system + purifying
        if formula:
            wires += read_work_wires(None, size - n_b, wires, last=True)
        else:
            wires = device_labels(executor, wires, None, n_a + size)
            # A block takes four multiplexed rotations, and each a gate and a CNOT an entry.
            if (gates := polynomial.degree * 8 * 4 ** (n_a + n_b)) > MAX_GATES:
                raise TooLargeError(
                    f'This circuit has over {gates:,} gates. Use device="uhlmann.qubit".'
                )
        call = {"function": "transform_by_metger_yuen", "delta": delta, "confidence": 1 - risk}
        meter = PauliMeter(executor, system + purifying, isinstance(device, str))
        with log.running(call | describe(system, purifying, device), states, progress=False):
            estimates = [meter.linear_estimate(circuit, shots) for circuit in circuits]
        block = _encoding(circuits, estimates, n_a, n_b)
        flags = tuple(range(n_b, block.size))
        operation = Subcircuit(SignSequence(block, flags, flags, polynomial, spare=1), wires[n_a:])
        if formula:
            reached = _closed_form(circuits, estimates, n_a, polynomial)
        else:
            ends = operations(circuits[0], wires), operations(circuits[1].inverse, wires)
            reached = executor.probability_of_zeros([*ends[0], operation, *ends[1]], wires)
    queries = meter.runs + 2 * polynomial.degree
    return MetgerYuenResult(min(1.0, float(reached)), polynomial.degree, queries, operation)


def _plan(n_a: int, n_b: int, delta: float, risk: float) -> tuple[SignPolynomial, int]:
    """The polynomial, and the shots of each Pauli setting. docs/paper.md has the bounds."""
    allowed = 1 - math.sqrt(1 - delta)
    moved = (1 - _POLYNOMIALS_SHARE) * allowed / 2  # M, in the trace norm
    promise = Promise(2**n_b, metric="root_fidelity", gain=(1 + moved) / _scale(n_a, n_b))
    try:
        polynomial = sign_within(_POLYNOMIALS_SHARE * allowed / (1 + moved), promise)
    except TooLargeError as cause:
        raise TooLargeError(
            f"On {n_a}+{n_b} qubits at delta={delta}, this algorithm passes the greatest degree, "
            f"{MAX_DEGREE:,}. Raise delta, or use fewer qubits."
        ) from cause
    spread = (1 + math.sqrt(2 * math.log(2 / risk))) / (math.sqrt(1 + moved) - 1)
    return polynomial, math.ceil((5 / 3) ** (n_a + n_b) * spread**2)


def _scale(n_a: int, n_b: int) -> int:
    return 2 ** (3 * n_a + 2 * n_b)


def _entries(matrix: np.ndarray) -> Block:
    """Block-encodes matrix / D on the middle register, between an index and a flag."""
    width = len(matrix).bit_length() - 1
    index, data, (flag,) = split_wires(width, width, 1)
    spread = [Gate(qml.H, (wire,)) for wire in index]
    sizes = multiplexed("Y", 2 * np.arccos(np.minimum(1, abs(matrix))).ravel(), flag)
    phases = multiplexed("Z", -2 * np.angle(matrix).ravel(), flag)
    return Block(flag + 1, (*spread, *sizes, *phases, *swaps(index, data), *spread))


def _encoding(circuits: list[Routine], estimates: list[np.ndarray], n_a: int, n_b: int) -> Block:
    """Tr_A(σ̃ U_σ U_ρ† ρ̃), over the scale, on the first wires. Bell pairs take the trace."""
    sizes = n_b, n_a, n_a, n_a + n_b, 1, n_a + n_b, 1
    b, a, partners, first, first_flag, second, second_flag = split_wires(*sizes)
    pairs = bell_pairs(partners, a)
    steps = (
        _entries(estimates[0]).inverse(first, a, b, first_flag),
        circuits[0].inverse(a, b),
        circuits[1](a, b),
        _entries(estimates[1])(second, a, b, second_flag),
    )
    return Block(sum(sizes), (*pairs, *steps, *inverted(pairs)))


def _closed_form(
    circuits: list[Routine], estimates: list[np.ndarray], n_a: int, polynomial: SignPolynomial
) -> float:
    """|Tr M† P(block)|². The block holds the circuits' whole unitaries, not just their states."""
    width, rows = circuits[0].size, 2**n_a
    first, second = (
        qml.matrix(qml.tape.QuantumScript(operations(c, range(width))), wire_order=range(width))
        for c in circuits
    )
    product = estimates[1] @ second @ dagger(first) @ estimates[0]
    block = np.einsum("abac->bc", product.reshape((rows, 2**width // rows) * 2))
    left, values, right = np.linalg.svd(block / _scale(n_a, width - n_a))
    overlap = overlap_matrix(*(unitary[:, 0].reshape(rows, -1) for unitary in (first, second)))
    return abs(np.vdot(overlap, left * polynomial.phases().response(values) @ right)) ** 2
