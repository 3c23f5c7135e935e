"""Proven bounds on the fidelity of two mixed states of a long chain."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import real_number, whole_number
from pl_uhlmann._report import progress_bar, summary
from pl_uhlmann.access.states import (
    Copies,
    MixedCopies,
    comparable,
    read_array_state,
    refuse_batches,
)
from pl_uhlmann.circuits.record import is_circuit, listed, record
from pl_uhlmann.circuits.routine import Routine, without_gradient
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.reading import arrange, read_circuit_actions
from pl_uhlmann.engines.purified_mps.search import BoundSearch
from pl_uhlmann.engines.purified_mps.state import PurifiedMPS, Sites
from pl_uhlmann.engines.task import Context, Preparation, fill_sites
from pl_uhlmann.math.mps import Truncation, read_truncation
from pl_uhlmann.math.readers.mps import is_mps, purified_tensors, site_dimensions
from pl_uhlmann.math.readers.states import read_mps
from pl_uhlmann.measurements.targets import other_wires
from pl_uhlmann.templates.registers import Labels, read_parties
from pl_uhlmann.typing import State, WiresLike


@dataclass(frozen=True, eq=False)
class FidelityBounds:
    """What `fidelity_bounds` has shown.

    Attributes:
        lower: F is at least this.
        upper: F is at most this.
        log_lower: The natural logarithm of `lower`, which keeps its digits where that underflows.
        log_upper: The same for `upper`.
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
    the layout allows the exact F, both are that.

    Args:
        rho: A circuit with or without noise, an MPS of quimb or TeNPy, TeNPy's `PurificationMPS`,
            or an array. Site k of an MPS is the k-th wire in rising order, so purifying wires may
            lie between the system's.
        sigma: Another.
        system_wires: The wires that are compared.
        purifying_wires: The other wires. None finds them.
        tolerance: The relative gap at which to stop.
        gate_wires: The most wires of a gate of `.unitary`, to keep it shallow for hardware. The
            lower bound is then that circuit's own, even where F is known.
        max_bond_dim: A limit on the bonds of a deep circuit. What it discards widens both bounds.
        progress: Whether to show a progress bar on long runs.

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
        given = {name: _as_given(name, state) for name, state in (("rho", rho), ("sigma", sigma))}
        purifying = other_wires(given.values(), system) if purifying_wires is None else declared
        given = dict(zip(given, comparable(given, system + purifying), strict=True))
        placed = _placed_states(given, system, purifying, truncation)
        wires = system + purifying
        states = [
            state.reduced({k for k, wire in enumerate(order) if wire < len(system)}, truncation)
            for state, order in placed
        ]
        if states[0].dims != states[1].dims:
            raise ValueError(
                f"rho has sites of dimensions {sorted(set(states[0].dims))} on system_wires, and "
                f"sigma {sorted(set(states[1].dims))}. They must be states of one system."
            )
        qubits = _on_purifying_qubits(placed, len(system), len(wires))
        if widest is not None and qubits is None:
            raise ValueError(
                "gate_wires concerns a circuit on purifying qubits, and rho or sigma has a "
                "channel, a purifying leg or no such qubit. Use pu.purify, or leave gate_wires out."
            )
        search = BoundSearch(states[0], states[1], qubits, widest)
        close = search.run(lambda log_lower: log_lower + math.log1p(tolerance) + 1e-9, bar.update)
        unitary = None
        if search.turns is not None:
            labels = [wires[number] for number in placed[0][1]]
            gates = (qml.QubitUnitary(gate, [labels[k] for k in own]) for gate, own in search.turns)
            unitary = tuple(gates)
    low, high = search.log_lower, search.log_upper
    if not close and not (search.exact and widest is None and high < -40 and low == -math.inf):
        warnings.warn(_shortfall(low, high, tolerance, search.angle), stacklevel=2)
    # Rounding to a subnormal number could go either way.
    lower, upper = math.exp(low) * (low > -700), math.exp(max(high, -700))
    return FidelityBounds(lower, upper, low, high, unitary)


def _shortfall(low: float, high: float, tolerance: float, angle: float) -> str:
    cause = f" Truncation turned the states by {angle:.2g}; raise max_bond_dim." if angle else ""
    return (
        f"The search stopped with ln F in [{low:.6g}, {high:.6g}], which is wider than "
        f"tolerance={tolerance:g}. Both bounds hold.{cause}"
    )


def _as_given(name: str, state: State) -> Any:
    if isinstance(state, (Copies, MixedCopies)):
        raise ValueError(f"{name} is given as copies, and bounds read the state. Give that.")
    return QuantumScript(listed(name, state)) if is_circuit(state) else state


Placed: TypeAlias = tuple[PurifiedMPS, list[int]]
"""A state, and the wire at each site, by its place among the system's and the purifying ones."""


def _placed_states(
    given: Mapping[str, Any], system: Labels, purifying: Labels, truncation: Truncation
) -> list[Placed]:
    wires = system + purifying
    sites = list(map(Context().sites(wires).__getitem__, wires))
    readings = {}
    for name, state in given.items():
        if not is_mps(state):
            routine = _read_routine(name, state, system, purifying)
            refuse_batches("rho and sigma", routine)
            preparation = Preparation.of_routine(without_gradient(routine), len(system), sites)
            readings[name] = read_circuit_actions(preparation)._replace(
                places=dict(enumerate(fill_sites(sites, max(len(wires), routine.size))))
            )
    by_label = sorted(range(len(wires)), key=sites.__getitem__)
    placed = []
    for name, state in given.items():
        if name not in readings:
            placed.append(_placed_mps(name, state, by_label, len(system)))
            continue
        reading, order = readings[name], arrange([readings[name]])
        if max(order) < len(wires):  # a unitary on the purifying qubits needs one order for both
            order = arrange(list(readings.values()), by_label) if len(readings) == 2 else by_label
        matrices = [np.asarray(action.matrix) for action in reading.actions]
        placed.append((NoisyCircuit(reading, order, matrices, truncation).state, order))
    return placed


def _read_routine(name: str, state: Any, system: Labels, purifying: Labels) -> Routine:
    """Noise, and the purification of a density matrix, go on wires after all the named ones."""
    if is_circuit(state):
        return record(name, state.circuit, system + purifying, noisy=True)
    return read_array_state(name, state, len(system), None)


def _placed_mps(name: str, state: Any, by_label: list[int], system: int) -> Placed:
    tensors, dims = purified_tensors(name, state), site_dimensions(state)
    if len(tensors) not in (system, len(by_label)):
        raise ValueError(
            f"{name} has {len(tensors)} sites. Give one for each of the {system} system wires, or "
            f"for each of the {len(by_label)} system and purifying wires."
        )
    order = [wire for wire in by_label if wire < len(tensors)]
    return PurifiedMPS(read_mps(name, tensors).tensors, dims), order


def _on_purifying_qubits(
    placed: list[Placed], system: int, wires: int
) -> tuple[Sites, Sites] | None:
    """Both states with each purifying qubit as the leg of a site that has no system."""
    (rho, order), (sigma, other) = placed
    if order != other or sorted(order) != list(range(wires)) or wires == system:
        return None
    first, second = (
        [
            site if wire < system else site.swapaxes(1, 2)
            for site, wire in zip(state.sites(), order, strict=True)
        ]
        for state in (rho, sigma)
    )
    pure = all(
        (site.shape[2] == 1) if wire < system else site.shape[1:3] == (1, 2)
        for state in (first, second)
        for site, wire in zip(state, order, strict=True)
    )
    return (first, second) if pure else None
