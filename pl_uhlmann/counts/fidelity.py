"""`fidelity_from_counts`, and its result."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import fraction, one_of, true_or_false
from pl_uhlmann._report import readable, summary
from pl_uhlmann._warnings import warn
from pl_uhlmann.counts.consistency import warn_of_misfit
from pl_uhlmann.counts.effects import EffectCounts
from pl_uhlmann.counts.forms.qiskit_experiments import is_experiment_data
from pl_uhlmann.counts.inference import Target, infer
from pl_uhlmann.counts.paulis import MOST_QUBITS, PauliCounts, require_room
from pl_uhlmann.counts.reading import Order, read_counts
from pl_uhlmann.counts.rows import Rows
from pl_uhlmann.counts.sampled import are_stabilizers, infer_from_sample, require_sample_of_bases
from pl_uhlmann.counts.stabilizers import Stabilizers
from pl_uhlmann.counts.target import Register, read_stabilizers, read_target
from pl_uhlmann.counts.words import pauli_means, word_name
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.readers.order import origin_of
from pl_uhlmann.services.seeding import generator
from pl_uhlmann.typing import Counts, Seed, State


@dataclass(frozen=True, eq=False)
class MeasuredFidelity:
    """What `fidelity_from_counts` found. All three numbers are of F, and not of its root.

    Attributes:
        fidelity: The estimate of F.
        lower: The lower end of its interval.
        upper: The upper end.
        confidence: The probability with which that interval holds F, for many shots.
        shots: The shots in the counts, those of any tests of readout included.
    """

    fidelity: float
    lower: float
    upper: float
    confidence: float
    shots: int
    _coefficients: np.ndarray = field(repr=False)

    @cached_property
    def witness(self) -> qml.ops.LinearCombination:
        """An observable on the wires 0, 1, … whose mean in any state is at least that state's F.

        The two nearly agree in value at the measured state, and in slope if the counts resolve that
        state's eigenvalues. It gives too little reward for weight in those below the shot noise, so
        training on it can stall. Then measure more shots.

        It is a sum of Pauli words, grouped by the basis that measures them. Its wire k is the k-th
        measured wire, so unless you measured 0, 1, … in that order, apply `qml.map_wires` to it.
        """
        if not len(self._coefficients):
            raise ValueError(
                f"There is no witness past {MOST_QUBITS} qubits, where it would have too many "
                "words. To train, raise the means of the target's stabilizers."
            )
        qubits = len(self._coefficients).bit_length() // 2
        kept = np.flatnonzero(abs(self._coefficients) > 1e-14)
        names, groups = [word_name(word, qubits) for word in kept.tolist()], defaultdict(list)
        for place, name in enumerate(names):
            groups[name.replace("I", "Z")].append(place)
        with qml.QueuingManager.stop_recording():
            words = [qml.pauli.PauliWord(dict(enumerate(name))) for name in names]
            terms = [word.operation(wire_order=range(qubits)) for word in words]
            witness = qml.ops.LinearCombination(self._coefficients[kept], terms)
        witness.grouping_indices = tuple(map(tuple, groups.values()))
        return witness

    def __str__(self) -> str:
        interval = f"[{self.lower:.4f}, {self.upper:.4f}] at {100 * self.confidence:g}%"
        rows = {"fidelity": f"{self.fidelity:.4f}", "interval of F": interval}
        return summary("Fidelity from counts", rows | {"shots": readable(self.shots)})


def fidelity_from_counts(
    counts: Counts,
    target: State,
    *,
    confidence: float = 0.95,
    order: Order | None = None,
    sampled: bool = False,
    seed: Seed = None,
) -> MeasuredFidelity:
    """The squared fidelity F of a measured state, noise and all, with a known one.

    It works on counts that you already have, of up to 9 qubits, or of any number for a stabilizer
    state. Too few shots give a wide interval. Its margins for shot noise are those of many shots,
    and not proven. It warns if no state fits the counts.

    Args:
        counts: A dict by Pauli basis, such as `measure_paulis` gives. Each entry holds counts by
            outcome, counts of ±1, single shots, or a result of Qiskit, Cirq or Braket. Keys of
            bits, such as "00" and "11", are tests of readout in which those bits were prepared, and
            its errors are then undone. Or a table of the same, as a DataFrame or a list of lines.
            Or one count for each projector of photons, under letters such as "HR", where R is
            (H + iV)/√2. Or pairs of any effect, as a matrix or a ket, and its count. Or a
            `qml.ClassicalShadow`, its `(bits, recipes)`, or the `ExperimentData` of Qiskit
            Experiments' `StateTomography` or `MitigatedStateTomography`.
        target: The known state: a density matrix, a ket, an MPS or another toolkit's state of the
            measured qubits. Or a circuit, with or without noise. Its wires 0, 1, … are compared, or
            those that the counts name, and any others are traced out. Past 9 qubits it must be a
            circuit of Clifford gates or Qiskit's `StabilizerState`, and needs `stim`.
        confidence: The probability with which the interval should hold F.
        order: "pennylane" if qubit 0 is the first character of each basis and outcome, and "qiskit"
            if it is the last. None is the first, unless something from Qiskit puts that in doubt.
        sampled: Promises that the bases were drawn uniformly at random: from the stabilizers of
            the target, written with their letters I, or else from all 3ⁿ bases. The result of
            `measure_paulis` says so itself, but a copy of it from JSON cannot.
        seed: Shuffles the shots into batches. None shuffles them in the same way every time.

    Returns:
        The value, its interval, and a witness to train with.

    Raises:
        ValueError: If the counts are probabilities, lack a basis that the target needs, or could
            be read in two ways.
        TooLargeError: Past 9 qubits, but for a sample of a target's stabilizers.

    >>> counts = {"X": {"0": 820, "1": 180}, "Y": {"0": 500, "1": 500}, "Z": {"0": 700, "1": 300}}
    >>> found = pu.fidelity_from_counts(counts, np.diag([0.9, 0.1]))
    >>> print(f"{found.fidelity:.2f}", found.lower < 0.857 < found.upper)
    0.86 True
    """
    risk = 1 - fraction("confidence", confidence)
    if order is not None:
        one_of("order", order, get_args(Order))
    rng = generator(0 if seed is None else seed)
    sampled = true_or_false("sampled", sampled) or getattr(counts, "sampled", False) is True
    data, of_photons = read_counts(counts, order, origin_of(target) == "qiskit")
    register = Register(data.qubits, data.wires, is_experiment_data(counts) and not data.wires)
    if isinstance(data, Rows) and data.qubits > MOST_QUBITS and sampled:
        stabilizers = read_stabilizers(target, register)
        found = *infer_from_sample(data, stabilizers, risk, rng), np.zeros(0)
    else:
        require_room(0, data.qubits)
        known = read_target(target, register, order == "qiskit" or is_experiment_data(counts))
        found = _infer_narrow(data, known, sampled, of_photons, risk, rng)
    value, lower, upper, witness = found
    return MeasuredFidelity(value, lower, upper, float(confidence), data.shots, witness)


def _infer_narrow(
    counts: Rows | EffectCounts,
    target: Target,
    sampled: bool,
    of_photons: bool,
    risk: float,
    rng: np.random.Generator,
) -> tuple[float, float, float, np.ndarray]:
    """As `infer`, once the counts are known to tell what the target needs, and are checked."""
    support = target.support
    if isinstance(counts, Rows):
        if sampled and are_stabilizers(counts, support):
            projector = pauli_means(support @ dagger(support)) / len(support)
            return *infer_from_sample(counts, Stabilizers.of_ket(support), risk, rng), projector
        if sampled:
            require_sample_of_bases(counts)
        rows, counts = counts, PauliCounts.of_rows(counts)
        if sampled and counts.gap(support):  # or else the draw has left nothing to luck
            counts = PauliCounts.of_rows(rows, sampled=True)
    elif sampled and not isinstance(counts, PauliCounts):
        raise ValueError(
            "sampled is for Pauli bases, and counts holds other effects. Leave it out."
        )
    if gap := counts.gap(support):
        raise ValueError(f"target needs {gap}")
    means = counts.batches(rng)
    warn_of_misfit(counts, means, support)
    found = infer(counts, means, target, risk)
    if of_photons and not counts.gap(support.conj()):
        # With R and L swapped, the measured state would be the complex conjugate.
        _, lower, _, _ = infer(counts, means, Target(support.conj(), target.roots), risk)
        if lower > (1 + found[2]) / 2 + 0.01:
            warn(
                f"counts would give an F of at least {lower:.3f} with the letters R and L swapped. "
                "R is read as (H + iV)/√2. If yours is (H − iV)/√2, swap the two."
            )
    return found
