"""Density matrix exponentiation as templates."""

from typing import Any

import numpy as np

from pl_uhlmann._checks import fraction, real_number, whole_number
from pl_uhlmann.access.states import read_copy
from pl_uhlmann.circuits.exponentiation import Copy, Exponentiation
from pl_uhlmann.linalg.arrays import as_complex, is_traced, like
from pl_uhlmann.linalg.padding import padded_state
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.states import read_array
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import Labels, read_registers, read_work_wires
from pl_uhlmann.typing import ArrayState, State, WiresLike


class _Exponential(Template):
    def __init__(
        self,
        copy: Copy,
        time: float,
        registers: list[Labels],
        work_wires: WiresLike,
        delta: float,
        copies: int | None,
        signed: bool,
    ) -> None:
        if is_traced(time):
            raise ValueError("time sets the circuit's length, so it cannot be trained. Detach it.")
        time = real_number("time", time)
        control, register = registers
        if len(control) > 1:
            raise ValueError(f"control must be one wire, got {list(control)}.")
        repeats = 1 if copies is None else whole_number("copies", copies)
        routine = Exponentiation(copy, time, repeats, signed, bool(control))
        if copies is None:
            routine = routine.within(fraction("delta", delta))
        taken = control + register
        super().__init__(routine, taken + read_work_wires(work_wires, routine.scratch, taken))

    @property
    def error_bound(self) -> float:
        """A bound on half the diamond distance from the unitary."""
        return min(1.0, self._plan.error_bound)


def _read_wires(wires: Any, control: Any) -> list[Labels]:
    control = [] if control is None else control
    return read_registers(control=control, wires=wires, may_be_empty=["control"])


class DME(_Exponential):
    """exp(i · time · ω) from copies of ω, by density matrix exponentiation.

    Each step takes a fresh copy, swaps it partly with `wires`, and resets it. The adjoint is the
    same with the opposite time. The work wires are reset before and after.

    Args:
        state: The state ω on `wires`: a ket, a density matrix or a noisy quantum function.
        time: The evolution time.
        wires: The wires to evolve.
        control: A wire to control on. Use this and not `qml.ctrl`, which would control the resets.
        work_wires: Room for a copy, its purification if it is mixed, and one more wire.
        delta: The error allowed, as half the diamond distance.
        copies: The number of copies, in place of the one that `delta` gives.

    >>> pu.DME(np.diag([0.9, 0.1]), np.pi, wires=[0], delta=0.01).copies
    1237

    Phase estimation on it finds the eigenvalues of ω, which is principal component analysis.
    `qml.QuantumPhaseEstimation` would control the resets, so write its circuit with `control`:

    >>> omega = np.diag([0.75, 0.25])
    >>> @qml.qnode(qml.device("uhlmann.mixed"))
    ... def eigenvalues():
    ...     qml.QubitDensityMatrix(omega, "data")
    ...     for wire in range(2):
    ...         qml.H(wire)
    ...         pu.DME(omega, 2 * np.pi * 2 ** (1 - wire), ["data"], control=wire, delta=1e-4)
    ...     qml.adjoint(qml.QFT([0, 1]))
    ...     return qml.probs([0, 1])
    >>> eigenvalues().round(2)  # 1/4 and 3/4, each as often as its own size
    array([0.  , 0.25, 0.  , 0.75])
    """

    def __init__(
        self,
        state: State,
        time: float,
        wires: WiresLike,
        *,
        control: WiresLike | None = None,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        copies: int | None = None,
    ) -> None:
        registers = _read_wires(wires, control)
        copy = read_copy("state", state, registers[1])
        super().__init__(copy, time, registers, work_wires, delta, copies, signed=False)


class DMESUB(_Exponential):
    """exp(i · time · (ξ₀ − ξ₁)) from copies of |0⟩⟨0| ⊗ ξ₀ + |1⟩⟨1| ⊗ ξ₁: the paper's DMESUB.

    Args:
        plus: The positive matrix ξ₀.
        minus: The positive matrix ξ₁. The two traces add up to 1.
        time: The time of the evolution.
        wires: The wires that evolve.
        control: A wire that controls the evolution, or None.
        work_wires: Room for a copy. None picks unused labels.
        delta: The error allowed, as in `DME`.
        copies: The most copies to use, in place of the number that `delta` gives.

    >>> pu.DMESUB(np.diag([0.5, 0]), np.diag([0, 0.5]), 2.0, wires=[0], copies=1000).error_bound
    0.005008
    """

    def __init__(
        self,
        plus: ArrayState,
        minus: ArrayState,
        time: float,
        wires: WiresLike,
        *,
        control: WiresLike | None = None,
        work_wires: WiresLike | None = None,
        delta: float = 0.05,
        copies: int | None = None,
    ) -> None:
        registers = _read_wires(wires, control)
        size = 2 ** len(registers[1])
        plus, minus = reconciled({"plus": plus, "minus": minus})
        parts = as_complex(read_array("plus", plus), read_array("minus", minus))
        parts = tuple(
            padded_state(part, False, len(registers[1])) if part.ndim == 2 else part
            for part in parts
        )
        if any(tuple(part.shape) != (size, size) for part in parts):
            raise ValueError(
                f"plus and minus must both be {size} × {size} matrices, got shapes "
                f"{tuple(parts[0].shape)} and {tuple(parts[1].shape)}."
            )
        corners = [like(np.eye(2 * size, size, -offset), parts[0]) for offset in (0, size)]
        joint = sum(corner @ part @ corner.T for corner, part in zip(corners, parts, strict=True))
        copy = read_copy("The direct sum of plus and minus", joint, range(size.bit_length()))
        super().__init__(copy, time, registers, work_wires, delta, copies, signed=True)
