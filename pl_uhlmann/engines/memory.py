"""Refusing a simulation that would not fit, before it starts."""

from collections.abc import Sequence
from typing import Any

from pennylane.measurements import DensityMatrixMP, MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.math.arrays import is_traced
from pl_uhlmann.math.mps import ANY_LAYOUT


def require_vectors(wires: int, count: int) -> None:
    require_memory(
        count * COMPLEX_BYTES * 2**wires,
        f"Simulating {wires} wires",
        "Use fewer wires. pu.fidelity needs only those of one state; a transform needs twice that. "
        'For the fidelity of shallow circuits on a chain, use backend="mps". ' + ANY_LAYOUT,
    )


def require_matrices(tape: QuantumScript) -> None:
    """Some measurements of a state vector make a density matrix."""
    for measured in tape.measurements:
        if isinstance(measured, DensityMatrixMP):
            require_density(len(measured.wires))
        elif type(measured) in (PurityMP, VnEntropyMP, MutualInfoMP):
            require_density(len(tape.wires))


WORKING_COPIES = 4


_NEVER_LARGE = 6  # qubits; finding the batch size would take longer than simulating them


def require_room(steps: Sequence[Any], qubits: int, what: str) -> None:
    if qubits <= _NEVER_LARGE:
        return
    batch = max((op.batch_size or 1 for op in steps if not is_noise(op)), default=1)
    stored = 2 * len(steps) * any(is_traced(p) for op in steps for p in op.data)
    require_memory(
        (WORKING_COPIES + stored) * batch * COMPLEX_BYTES * 2**qubits,
        what + " by backpropagation" * bool(stored),
        "Use fewer wires, or a smaller batch. " + ANY_LAYOUT,
    )
