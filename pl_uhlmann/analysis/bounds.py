"""Proven bounds on the fidelity of two mixed states of a long chain."""

import math
from dataclasses import dataclass, field

import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann._checks import real_number, whole_number
from pl_uhlmann._report import progress_bar, summary
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.constant import held_constant
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    circuits_among,
    read_array_state,
    reconcile_subsystem_order,
    record_state,
    refuse_batches,
)
from pl_uhlmann.access.wires import warn_of_idle_wires
from pl_uhlmann.engines.api import compare_routines
from pl_uhlmann.engines.task import Context
from pl_uhlmann.linalg.mps import read_truncation
from pl_uhlmann.measurements.targets import other_wires
from pl_uhlmann.templates.registers import read_parties
from pl_uhlmann.typing import State, WiresLike


@dataclass(frozen=True, eq=False)
class FidelityBounds:
    """What `fidelity_bounds` has shown.

    Attributes:
        lower: F is at least this.
        upper: F is at most this.
        log_lower: The natural logarithm of `lower`, which keeps its digits where that underflows.
        log_upper: The natural logarithm of `upper`.
        unitary: A circuit on the purifying wires whose overlap is `lower`, for `fidelity`. It is
            None unless both states are purified on those qubits alone and such a circuit was found.
    """

    lower: float
    upper: float
    log_lower: float
    log_upper: float
    unitary: tuple[Operator, ...] | None = field(default=None, repr=False)

    def __str__(self) -> str:
        rows = {
            "F": f"[{self.lower:.6g}, {self.upper:.6g}]",
            "ln F": f"[{self.log_lower:.6g}, {self.log_upper:.6g}]",
        }
        if self.unitary is not None:
            most = max(len(op.wires) for op in self.unitary)
            rows["unitary"] = f"{len(self.unitary)} gates on up to {most} wires"
        return summary("Fidelity bounds", rows)


def fidelity_bounds(
    rho: State,
    sigma: State,
    system_wires: WiresLike,
    purifying_wires: WiresLike | None = None,
    *,
    tolerance: float = 0.01,
    gate_wires: int | None = None,
    max_bond_dim: int | None = None,
    progress: bool = True,
) -> FidelityBounds:
    """A lower and an upper bound on the squared fidelity F of two mixed states of a long chain.

    The time is linear in the length. The search goes on until upper ≤ (1 + tolerance) · lower, or
    warns that it stopped short; the bounds hold either way, truncation and rounding included. Where
    the layout allows the exact F, both are that. The bounds have no gradient: to train, use
    `fidelity` on a device with `backend="mps"`.

    Args:
        rho: A circuit with or without noise, an MPS of quimb or TeNPy, TeNPy's `PurificationMPS`,
            or an array. Site k of an MPS is the k-th wire in rising order, so purifying wires may
            lie between the system's. Gates and channels may follow an MPS, in a list.
        sigma: The second state, in any form that `rho` takes.
        system_wires: The wires that are compared.
        purifying_wires: The other wires. None finds them.
        tolerance: The relative gap at which to stop.
        gate_wires: The most wires of a gate of `.unitary`, to keep it shallow for hardware. The
            lower bound is then that circuit's own, even where F is known.
        max_bond_dim: A limit on the bonds of a deep circuit. What it discards widens both bounds.
        progress: Whether to show a progress bar on long runs.

    Returns:
        Both bounds, their logarithms, and where it has one the circuit that reaches the lower.

    Raises:
        TooLargeError: If the states do not fit in this machine's memory.

    >>> rho, sigma = ([qml.BitFlip(p, wire) for wire in range(100)] for p in (0.1, 0.2))
    >>> print(pu.fidelity_bounds(rho, sigma, range(100)))
    Fidelity bounds
      F     [0.13262, 0.13262]
      ln F  [-2.02027, -2.02027]
    """
    system, declared = read_parties(
        system_wires, () if purifying_wires is None else purifying_wires
    )
    if real_number("tolerance", tolerance) < 0:
        raise ValueError(f"tolerance must be at least 0, got {tolerance!r}. Try tolerance=0.01.")
    widest = None if gate_wires is None else whole_number("gate_wires", gate_wires)
    truncation = read_truncation(max_bond_dim)
    with qml.QueuingManager.stop_recording(), progress_bar(progress, "stages") as bar:
        given = {"rho": _uncopied("rho", rho), "sigma": _uncopied("sigma", sigma)}
        circuits = circuits_among(given)
        purifying = other_wires(circuits.values(), system) if purifying_wires is None else declared
        suspects = circuits.values() if purifying_wires is None else ()
        warn_of_idle_wires(system, circuits.values(), len(circuits) == 2, suspects)
        wires = system + purifying
        # Noise, and the purification of a density matrix, go on wires after all the named ones.
        routines = [
            record_state(name, circuits[name], system, purifying, qudits=True)
            if name in circuits
            else read_array_state(name, state, len(system), None)
            for name, state in reconcile_subsystem_order(given, wires).items()
        ]
        refuse_batches("rho or sigma", tuple(routines))
        fixed = held_constant("fidelity_bounds", tuple(routines))
        routines = [r.beside_idle(max(r.size, len(wires))) for r in fixed]
        context = Context(truncation=truncation)
        pair = compare_routines(routines, len(system), context.sites_of(wires), context, "bounds")
        if widest is not None and not pair.has_purifying_qubits(len(purifying)):
            raise ValueError(
                "gate_wires concerns a circuit on purifying qubits, and rho or sigma has a "
                "channel, a purifying leg or no such qubit. Use pu.purify, or leave gate_wires out."
            )
        slack = math.log1p(tolerance) + 1e-9
        found = pair.bounds(lambda log_lower: log_lower + slack, len(purifying), widest, bar.update)
        unitary = None
        if found.unitaries is not None:
            gates = (
                qml.QubitUnitary(gate, [wires[k] for k in own]) for gate, own in found.unitaries
            )
            unitary = tuple(gates)
    low, high = float(found.log_lower), float(found.log_upper)
    if not found.close:
        warn(_shortfall(low, high, tolerance, found.angle))
    # Rounding to a subnormal number could go either way.
    lower, upper = math.exp(low) * (low > -700), math.exp(max(high, -700))
    return FidelityBounds(lower, upper, low, high, unitary)


def _shortfall(low: float, high: float, tolerance: float, angle: float) -> str:
    remedy = (
        f"Truncation turned the states by {angle:.2g}; raise max_bond_dim."
        if angle
        else "They are made for chains, and tighten with fewer layers, fewer system_wires, and "
        "wires numbered so that each gate joins neighbours. Leave out any gate_wires."
    )
    enough = (
        f" tolerance={math.expm1(high - low):.2g} is about what was reached."
        if high - low < 5
        else ""
    )
    return (
        f"The search stopped with ln F in [{low:.6g}, {high:.6g}], which is wider than "
        f"tolerance={tolerance:g}. Both bounds hold. {remedy}{enough}"
    )


def _uncopied(name: str, state: State) -> State:
    if isinstance(state, (Copies, MixedCopies)):
        raise ValueError(
            f"{name} is given as copies, and the bounds need the state itself. Pass it unwrapped."
        )
    return state
