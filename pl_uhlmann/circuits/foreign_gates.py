"""Whether a wide gate of Qiskit or Cirq may be read from its parts.

A gate means its library's own matrix. Its parts are shorter, but need not multiply to that matrix:
Qiskit's `PauliEvolutionGate` decomposes into one Trotter step. So the parts are checked where the
matrix fits. Beyond that, a gate is known by its class, or else is warned of.
"""

import importlib
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import SparseEfficiencyWarning

from pl_uhlmann._warnings import warn
from pl_uhlmann.readers.classes import is_named

CHECKED_UP_TO = 10  # qubits
_TRUSTED_ABOVE = 5  # up to here a check costs so little that the classes below get one too
_EXACT_IN_QISKIT = "QFTGate", "PermutationGate", "PauliGate", "DiagonalGate"
_EXACT_IN_CIRQ = (
    "QuantumFourierTransformGate",
    "QubitPermutationGate",
    "IdentityGate",
    "BaseDensePauliString",
    "PauliStringPhasorGate",
    "ParallelGate",
    "PhaseGradientGate",
)


def missing_phase(
    name: str, gate: Any, qubits: int, matrices: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> float | None:
    """The angle that the product of the parts lacks, or None if it is another gate altogether.

    `matrices` gives the gate's own matrix, and that product.
    """
    if qubits > CHECKED_UP_TO:
        warn(
            f"{name} contains {type(gate).__name__} on {qubits} qubits, too many to check its "
            "decomposition against its matrix. It is read as that decomposition, which may be an "
            "approximation. If that is what you mean, decompose it first."
        )
        return 0.0
    with warnings.catch_warnings():  # of Qiskit's own use of SciPy
        warnings.simplefilter("ignore", SparseEfficiencyWarning)
        own, product = matrices()
    angle = float(np.angle(np.vdot(product, own)))
    return angle if np.abs(np.exp(1j * angle) * product - own).max() < 1e-10 else None


def qiskit_phase(name: str, gate: Any) -> float | None:
    """`missing_phase`. A gate with no matrix of its own is its definition."""
    has_matrix = hasattr(gate, "__array__") or is_named(gate, "PauliEvolutionGate")
    if not has_matrix or (gate.num_qubits > _TRUSTED_ABOVE and _is_exact_in_qiskit(gate)):
        return 0.0
    operator = importlib.import_module("qiskit.quantum_info").Operator
    return missing_phase(
        name, gate, gate.num_qubits, lambda: (operator(gate).data, operator(gate.definition).data)
    )


def _is_exact_in_qiskit(gate: Any) -> bool:
    if not is_named(gate, "PauliEvolutionGate"):
        return is_named(gate, *_EXACT_IN_QISKIT, package="qiskit")
    sums = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    if not all(hasattr(terms, "paulis") for terms in sums):
        return False
    words = [word for terms in sums for word in terms.paulis]
    commute = all(first.commutes(second) for first, second in itertools.combinations(words, 2))
    return commute and not is_named(gate.synthesis, "QDrift")


def cirq_phase(name: str, step: Any, parts: list[Any]) -> float | None:
    """`missing_phase`, for an operation and its `parts`."""
    cirq, qubits = sys.modules["cirq"], step.qubits
    if isinstance(step.untagged, cirq.CircuitOperation) or not cirq.has_unitary(step):
        return 0.0
    if not {qubit for part in parts for qubit in part.qubits} <= set(qubits):
        return None  # they borrow ancillas
    if len(qubits) > _TRUSTED_ABOVE and _is_exact_in_cirq(step.gate):
        return 0.0
    return missing_phase(
        name,
        step.gate or step,
        len(qubits),
        lambda: (cirq.unitary(step), cirq.Circuit(parts).unitary(qubits, qubits)),
    )


def _is_exact_in_cirq(gate: Any) -> bool:
    if is_named(gate, "ControlledGate", package="cirq"):
        return gate.sub_gate.num_qubits() <= 2 or _is_exact_in_cirq(gate.sub_gate)
    has_matrix = hasattr(gate, "_unitary_") or hasattr(gate, "_apply_unitary_")
    return not has_matrix or is_named(gate, *_EXACT_IN_CIRQ, package="cirq")
