"""`fidelity_from_counts`, and its result."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import fraction, one_of
from pl_uhlmann._report import readable, summary
from pl_uhlmann.counts.inference import infer
from pl_uhlmann.counts.paulis import word_name
from pl_uhlmann.counts.qiskit_experiments import is_experiment_data
from pl_uhlmann.counts.reading import Order, read_counts
from pl_uhlmann.counts.target import read_target, require_bases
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
    seed: Seed = None,
) -> MeasuredFidelity:
    """The squared fidelity F of a measured state, noise and all, with a known one.

    It works on counts that you already have, of up to 9 qubits, and fits no density matrix. Too few
    shots give a wide interval. Its margins for shot noise are those of many shots, and not proven.

    Args:
        counts: A dict of counts by Pauli basis, such as `measure_paulis` gives, or a DataFrame with
            a column for each basis. Keys of bits, such as "00" and "11", are tests of readout in
            which those bits were prepared, and its errors are then undone. Or a
            `qml.ClassicalShadow`, its `(bits, recipes)`, or the `ExperimentData` of Qiskit
            Experiments' `StateTomography` or `MitigatedStateTomography`.
        target: The known state: a density matrix, a ket, an MPS or another toolkit's state of the
            measured qubits. Or a circuit, with or without noise. Its wires 0, 1, … are compared, or
            those that the counts name, and any others are traced out.
        confidence: The probability with which the interval should hold F.
        order: "pennylane" if qubit 0 is the first character of each basis and outcome, and "qiskit"
            if it is the last. None is the first, unless something from Qiskit puts that in doubt.
        seed: Shuffles the shots into batches. None shuffles them in the same way every time.

    Returns:
        The value, its interval, and a witness to train with.

    Raises:
        ValueError: If the counts are probabilities, lack a basis that the target needs, or are in
            an order that is in doubt.
        TooLargeError: Past 9 qubits.

    >>> counts = {"X": {"0": 820, "1": 180}, "Y": {"0": 500, "1": 500}, "Z": {"0": 700, "1": 300}}
    >>> found = pu.fidelity_from_counts(counts, np.diag([0.9, 0.1]))
    >>> print(f"{found.fidelity:.2f}", found.lower < 0.857 < found.upper)
    0.86 True
    """
    risk = 1 - fraction("confidence", confidence)
    if order is not None:
        one_of("order", order, get_args(Order))
    rng = generator(0 if seed is None else seed)
    data = read_counts(counts, order, origin_of(target) == "qiskit")
    known = read_target(target, data, order == "qiskit" or is_experiment_data(counts))
    require_bases(data, known)
    value, lower, upper, witness = infer(data, known, risk, rng)
    shots = int(data.table.sum() + data.tests.sum())
    return MeasuredFidelity(value, lower, upper, float(confidence), shots, witness)
