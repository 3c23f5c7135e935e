"""The best operation on one half of a mixed state, from the paper's appendix."""

from typing import Any

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory, whole_number
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.linalg.arrays import concrete, is_traced
from pl_uhlmann.linalg.padding import padded, qubits_for
from pl_uhlmann.linalg.purifications import density_rank, purification_on
from pl_uhlmann.protocols.common import ProtocolTemplate, transform_between
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.states import read_density
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import State, WiresLike

_MOST_SWEEPS = 20_000


def _purified(name: str, state: Any, system: int) -> np.ndarray:
    """A purification with the axes (system, the other half, environment)."""
    density = read_density(name, state)
    if is_traced(density) or density.ndim != 2:
        raise ValueError(f"{name} must be one constant state: the search for it is classical.")
    if len(density) % 2**system:
        raise ValueError(
            f"{name} has dimension {len(density)}, which the system's {2**system} does not divide. "
            "Pad the system with zeros to whole qubits."
        )
    if len(density) == 2**system:
        raise ValueError(
            f"{name} has no qubits beyond system_qubits={system}. Lower system_qubits."
        )
    width = 1 << ((density_rank(density) or 1) - 1).bit_length()
    ket = purification_on(concrete(density), width).reshape(2**system, -1, width)
    return padded(ket, 2 ** qubits_for(ket.shape[1]), width)


def _nearest_isometry(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix.reshape(-1, matrix.shape[-1]), full_matrices=False)
    return (left @ right).reshape(matrix.shape)


def _best_target(rho: np.ndarray, sigma: np.ndarray, discarded: int) -> np.ndarray:
    """σ's purification after the best channel on its environment, with the axes (A, E, C, F).

    That channel and the operation are each an Uhlmann transformation once the other is fixed, so
    the search alternates between the two.
    """
    overlap = np.einsum("abe,acg->becg", rho.conj(), sigma)
    rng = np.random.default_rng(0)
    channel = _nearest_isometry(
        rng.normal(size=(rho.shape[2], discarded, sigma.shape[2], 2)) @ [1, 1j]
    )
    value = -1.0
    for _ in range(_MOST_SWEEPS):
        # The overlap is linear in each of the two isometries, so set them to their best in turn.
        pull = np.einsum("becg,efg->cfb", overlap, channel)
        operation = _nearest_isometry(pull)
        previous, value = value, np.vdot(operation, pull).real
        if value - previous < 1e-13:
            break
        channel = _nearest_isometry(np.einsum("becg,cfb->efg", overlap.conj(), operation))
    if value - previous > 1e-10:
        warn(
            "The search for the best operation reached its limit of sweeps while the fidelity was "
            "still rising. The operation is valid, but may fall short of the best by more than "
            "delta."
        )
    return np.einsum("acg,efg->aecf", sigma, channel)


class OptimalLocalOperation(ProtocolTemplate):
    """The channel from B to C that brings ρ on AB closest in fidelity to σ on AC.

    Both states must be known as matrices, because a classical search comes first.

    Args:
        rho: A density matrix or ket on the system A and then B.
        sigma: One on A and then C.
        wires: As many as the larger of B and C. B is on the first, and C comes on the first; any
            others must start in |0⟩, and end in any state.
        system_qubits: The size of A.
        work_wires: Further wires for the circuit, in |0⟩. None picks unused labels.
        delta: What the output may lose of the best fidelity.

    >>> bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    >>> pu.OptimalLocalOperation(bell, np.eye(4) / 4, [1], system_qubits=1).error_bound <= 0.05
    True
    """

    def __init__(
        self,
        rho: State,
        sigma: State,
        wires: WiresLike,
        *,
        system_qubits: int,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
    ) -> None:
        (register,) = read_registers(wires=wires)
        system = whole_number("system_qubits", system_qubits)
        rho, sigma = reconciled({"rho": rho, "sigma": sigma})
        first, second = _purified("rho", rho, system), _purified("sigma", sigma, system)
        (_, d_b, d_e), (_, d_c, d_g) = first.shape, second.shape
        if 2 ** len(register) != max(d_b, d_c):
            raise ValueError(
                f"wires has {len(register)} wires, and needs {max(d_b, d_c).bit_length() - 1}: as "
                "many as rho or sigma has beyond the system."
            )
        discarded = max(d_b * d_c, d_g // d_e)
        entries = d_e * d_c * max(2**system * discarded, d_b * d_g) + d_e * discarded * d_g
        require_memory(
            4 * COMPLEX_BYTES * entries, "The search for the best operation", "Use fewer qubits."
        )
        target = _best_target(first, second, discarded)
        source = np.zeros_like(target).reshape(2**system, d_e, d_b, -1)
        source[..., 0] = first.swapaxes(1, 2)
        width = target.size.bit_length() - 1
        states = [Oracle(Amplitudes(width, (ket.ravel(),)), width) for ket in (source, target)]
        untouched = system + d_e.bit_length() - 1
        routine = transform_between(states[0], states[1], untouched, delta=delta, rank=d_b)
        super().__init__(routine, register, work_wires)
