"""Refusing a simulation that would not fit, before it starts."""

from pennylane.measurements import DensityMatrixMP, MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.closed_forms.density_matrix import require_density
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
