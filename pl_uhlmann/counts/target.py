"""The known state that counts are compared with: its eigenvectors, or its stabilizers."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.access.constant import held_constant
from pl_uhlmann.access.states import (
    read_array_state,
    record_state,
    refuse_batches,
    state_operations,
    unwrapped,
)
from pl_uhlmann.access.wires import used_wires, warn_of_idle_wires
from pl_uhlmann.circuits.listing import is_circuit
from pl_uhlmann.circuits.matrix_product import GivenMPS
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.counts.inference import Target
from pl_uhlmann.counts.reading import is_counts
from pl_uhlmann.counts.stabilizers import Stabilizers, refuse_wide_target
from pl_uhlmann.engines.api import reduced
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.factors import eigen_factor, unit_svd
from pl_uhlmann.measurements.targets import other_wires
from pl_uhlmann.readers.classes import is_named
from pl_uhlmann.readers.mps import is_mps
from pl_uhlmann.readers.order import origin_of
from pl_uhlmann.readers.states import read_array


class Register(NamedTuple):
    """The measured qubits. `wires` are their labels, if the counts name them.

    They are `lost` if the counts are of a kind that would have named them.
    """

    qubits: int
    wires: tuple[Hashable, ...]
    lost: bool = False


def read_target(given: Any, counts: Register, from_qiskit: bool) -> Target:
    """`from_qiskit` says that the counts were in Qiskit's order, so that an array may be too."""
    state = _known_state(given)
    if is_named(state, "StabilizerState"):
        state = state.clifford
    routine = held_constant("fidelity_from_counts", _routine(state, counts))
    refuse_batches("target", routine)
    array, is_factor, _ = reduced(Preparation.of_routine(routine, counts.qubits))
    values = np.asarray(array)
    vectors, roots = unit_svd(values)[:2] if is_factor else eigen_factor(values)
    target = Target(vectors[:, roots > 0].astype(complex), roots[roots > 0].astype(float))
    if from_qiskit and origin_of(state) == "array" and _order_matters(target, counts.qubits):
        warn(
            "counts is in Qiskit's order, and target is a plain array, read with qubit 0 as its "
            "first factor. If it is in Qiskit's order, as a `.data` is, wrap it in DensityMatrix. "
            "If not, say so with DensityMatrix(target).reverse_qargs()."
        )
    return target


def read_stabilizers(given: Any, counts: Register) -> Stabilizers:
    """For a target that is too wide for its eigenvectors."""
    state = _known_state(given)
    if is_named(state, "StabilizerState", "Clifford"):
        clifford = getattr(state, "clifford", state)
        if clifford.num_qubits == counts.qubits and counts.wires in (
            (),
            tuple(range(counts.qubits)),
        ):
            # Qiskit writes the sign, and then its qubit 0 last.
            labels = clifford.to_labels(mode="S")
            return Stabilizers.of_signed_words(label[0] + label[:0:-1] for label in labels)
        state = clifford
    if not is_circuit(state):
        refuse_wide_target(counts.qubits, "is not given as a circuit")
    ops = state_operations("target", state)
    if any(isinstance(op, GivenMPS) for op in ops):
        refuse_wide_target(counts.qubits, "begins with an MPS")
    system = _compared_wires(counts, set(used_wires(ops)), False)
    if others := other_wires([ops], system):
        refuse_wide_target(counts.qubits, f"also acts on the wires {list(others)}")
    warn_of_idle_wires(system, [ops], True, name="The register of counts")
    return Stabilizers.of_circuit(ops, system)


def _known_state(given: Any) -> Any:
    if is_counts(state := unwrapped(given)):
        raise ValueError(
            "target is a second set of counts, and must be a known state. The noise of two sets "
            "would bias their fidelity. Compare each with the state that both should be."
        )
    return state


def _routine(state: Any, counts: Register) -> Routine:
    qubits = counts.qubits
    if is_circuit(state) or is_mps(state):
        if is_mps(state) and qubits != state.L:
            raise ValueError(f"target has {state.L} sites, and counts {qubits} qubits. {_ONE_SIZE}")
        ops = state_operations("target", state)
        system = _compared_wires(counts, set(used_wires(ops)), is_mps(state))
        warn_of_idle_wires(system, [ops], True, name="The register of counts")
        return record_state("target", ops, system, other_wires([ops], system))
    shape = tuple(read_array("target", state).shape)
    if shape not in ((2**qubits,), (2**qubits, 1), (2**qubits,) * 2):
        raise ValueError(
            f"target has shape {shape}, and counts has {qubits} qubits, of dimension {2**qubits}. "
            + _ONE_SIZE
        )
    return read_array_state("target", state, qubits, None)


def _compared_wires(counts: Register, used: set[Hashable], by_site: bool) -> tuple[Hashable, ...]:
    """Those that the counts name, unless the target is plainly on wires of its own: 0, 1, …."""
    numbered, named = tuple(range(counts.qubits)), set(counts.wires)
    if counts.lost and not used <= set(numbered):
        raise ValueError(
            f"counts has {counts.qubits} of the qubits of target, and no longer says which: "
            "add_data keeps no measurement_indices. Rebuild it as ExperimentData(experiment=...), "
            "or give target as the state of just the measured qubits."
        )
    if named and (named <= used or named == set(numbered)):
        return counts.wires
    if not named or by_site or (used <= set(numbered) and used.isdisjoint(named)):
        return numbered
    raise ValueError(
        f"counts was measured on the wires {list(counts.wires)}, and target does not act on all "
        "of them, so it is unclear which wires to compare. Write target on the measured wires, "
        "with qml.Identity on any that is idle, or give its matrix."
    )


_ONE_SIZE = "Give one state of just the measured qubits, tracing out any others."


def _order_matters(target: Target, qubits: int) -> bool:
    density = (target.factor @ dagger(target.factor)).reshape([2] * 2 * qubits)
    backwards = [*range(qubits)[::-1], *range(qubits, 2 * qubits)[::-1]]
    return not np.allclose(density, density.transpose(backwards), rtol=0, atol=1e-6)
