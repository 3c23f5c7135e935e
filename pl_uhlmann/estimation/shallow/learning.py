"""The rounds of one run: explore, refine near the best guess, and measure afresh."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import polar
from scipy.stats import unitary_group

from pl_uhlmann._report import readable, summary
from pl_uhlmann.counts.readout import Readout
from pl_uhlmann.estimation.shallow import inference, settings
from pl_uhlmann.estimation.shallow.inference import Readings
from pl_uhlmann.estimation.shallow.probes import Probe, Prober
from pl_uhlmann.estimation.statistics import clopper_pearson

_SHOTS_FOR_DESIGN = 500  # a circuit; with fewer, its many circuits would buy no useful bound
_RANDOM_SETTINGS = 6


@dataclass(frozen=True, eq=False)
class LearnedTransform:
    """What `learn_transform` found, and what it used.

    Attributes:
        unitary: The learned unitary V on the purifying wires, for `fidelity` or `qml.QubitUnitary`.
        fidelity: The estimate of F: `raw_fidelity`, corrected for noise and errors of readout if
            `calibrate` was set. Coherent errors, such as a gate that always turns too far, can
            cancel in the circuits that calibrate. `twirls` brings out those of two-qubit gates.
        raw_fidelity: The overlap of V|ρ⟩ with |σ⟩, from shots that did not help to choose V.
        interval: Holds √F with the stated confidence on a device without noise. Its upper end is 1
            if calibration has seen noise.
        confidence: That confidence.
        shots: The shots that came back, over all circuits.
        circuits: The distinct circuits, which a service may charge for.
        queries: The runs of either state's circuit or its inverse, over all shots.
        copies: The copies of either state, over all shots.
    """

    unitary: np.ndarray = field(repr=False)
    fidelity: float
    raw_fidelity: float
    interval: tuple[float, float]
    confidence: float
    shots: int
    circuits: int
    queries: int
    copies: int

    def __str__(self) -> str:
        low, high = self.interval
        rows = {"fidelity": f"{self.fidelity:.4f}"}
        if self.fidelity != self.raw_fidelity:
            rows["before calibration"] = f"{self.raw_fidelity:.4f}"
        rows["interval of sqrt(F)"] = f"[{low:.4f}, {high:.4f}] at {100 * self.confidence:g}%"
        rows["not covered"] = "noise, unless calibrated; coherent errors even then"
        rows["shots"] = f"{readable(self.shots)} in {readable(self.circuits)} circuits"
        return summary("Learned transformation", rows)


class Shares(NamedTuple):
    """The parts of the shots that explore and that measure afresh. Refining takes the rest."""

    explore: float
    final: float


@dataclass(frozen=True)
class Schedule:
    """How many circuits each round runs. `complete` says that it explores a whole 2-design."""

    qubits: int
    copies: bool
    complete: bool
    shares: Shares
    started: bool = False
    calibrated: bool = False

    @classmethod
    def within(
        cls, shots: int, least: int, qubits: int, copies: bool, started: bool, calibrated: bool
    ) -> "Schedule":
        shares = Shares(0.35, 0.35) if calibrated else Shares(0.4, 0.15 if copies else 0.25)
        whole = cls(qubits, copies, True, shares, started, calibrated)
        cheap = copies or qubits < 2
        if cheap or shots >= whole.least_shots(max(least, _SHOTS_FOR_DESIGN)):
            return whole
        return cls(qubits, copies, False, shares, started, calibrated)

    @property
    def rounds(self) -> list[tuple[int, float]]:
        """The circuits of each round, and its share of the shots."""
        # Calibration adds two mirrors to the last round, and two tests of readout to the others.
        last, tests = 1 + 2 * self.calibrated, 2 * self.calibrated
        if not self.qubits:
            return [(last + tests, 1.0)]
        size, (explore, final) = 4**self.qubits, self.shares
        wide = settings.design_size(self.qubits) if self.complete else _RANDOM_SETTINGS
        wide, near = (wide, size - 1) if self.copies else (wide * size, 2 * size - 2)
        refine = (1 - explore - final) / 2
        if self.started:  # the first refinement need not wait for a fit
            return [(wide + near + tests, explore), (near + tests, 2 * refine), (last, final)]
        return [(wide + tests, explore), *[(near + tests, refine)] * 2, (last, final)]

    def circuits(self, frames: int) -> int:
        """Each comes in this many frames, but for the tests of readout."""
        tests = 2 * self.calibrated * max(1, len(self.rounds) - 1)
        return tests + frames * (sum(circuits for circuits, _ in self.rounds) - tests)

    def overlaps(self, shares: np.ndarray) -> np.ndarray:
        """p(V) from the share of hits. A swap test passes with probability (1 + p) / 2."""
        return 2 * shares - 1 if self.copies else shares

    def least_shots(self, each: int) -> int:
        """The least total that gives every circuit this many."""
        return max(math.ceil(each * circuits / share) + 1 for circuits, share in self.rounds)


def learn(
    prober: Prober,
    schedule: Schedule,
    shots: int,
    risk: float,
    *,
    width: int,
    start: np.ndarray | None = None,
) -> LearnedTransform:
    """Finds the V that maximises p(V) = |Tr V†M|², whose maximum is F, and then measures p(V).

    The last round's shots play no part in choosing V, so their interval for p(V) holds, and its
    lower end is one for F. The upper end comes from the first round alone, whose settings are
    fixed in advance. docs/shallow-bounds.md proves both. Each round is one batch of circuits, and
    the counts of queries and copies are those of one access model.
    """
    sizes = (int(share * shots / circuits) for circuits, share in schedule.rounds)
    *each, final = (size - size % prober.frames for size in sizes)
    calibrated, before = schedule.calibrated, prober.log.spent
    readout = Readout() if calibrated else None

    def misreads() -> bool:
        return readout is not None and readout.errs

    def corrected(counts: Sequence[Counter[str]]) -> np.ndarray:
        shape = schedule.copies, schedule.qubits
        return np.array([cast(Readout, readout).overlaps(own, *shape) for own in counts])

    def run(probes: list[Probe], count: int) -> np.ndarray:
        hits, counts = prober(probes, count, calibrated, readout)
        found = corrected(counts) if misreads() else schedule.overlaps(hits / count)
        return found if schedule.copies else np.maximum(found, 0)  # the fit takes their roots

    unitary, upper = _search(run, schedule, each, start, risk / 2, prober)
    mirrors = None, *[0, 1] * calibrated
    (unitary,) = prober.as_stored(unitary[None], len(mirrors))
    last = [Probe(unitary, mirror) for mirror in mirrors]
    hits, counts = prober(last, final, calibrated, None if each else readout)
    shares = np.array([*clopper_pearson(hits[0, 0], final, risk, 0.0), *hits[:, 0] / final])
    lower, most, raw, *returned = np.clip(schedule.overlaps(shares), 0, 1).tolist()
    if any(probability < 1 for probability in returned):
        upper = 1.0
    elif not schedule.qubits:
        upper = most
    value = raw
    if misreads():
        upper, (value, *returned) = 1.0, corrected(counts)[:, 0].tolist()
    used = prober.log.spent - before
    return LearnedTransform(
        unitary=unitary,
        fidelity=_calibrated(value, returned, 0.5**width) if returned else raw,
        raw_fidelity=raw,
        # Widening an interval keeps its promise, and one that lacks its own estimate would puzzle.
        interval=(math.sqrt(lower), math.sqrt(min(1.0, max(upper, raw)))),
        confidence=1 - risk,
        shots=used,
        circuits=schedule.circuits(prober.frames),
        queries=2 * used * (not schedule.copies),
        copies=2 * used * schedule.copies,
    )


def _search(
    run: Callable[[list[Probe], int], np.ndarray],
    schedule: Schedule,
    each: list[int],
    start: np.ndarray | None,
    risk: float,
    prober: Prober,
) -> tuple[np.ndarray, float]:
    """The best V, and an upper bound on F, from rounds with `each` shots a circuit.

    The first round explores all unitaries evenly, and the others probe around the best so far.
    After each, M is fitted to every reading, and V is its polar factor.
    """
    size, copies, rng = 2**schedule.qubits, schedule.copies, prober.log.rng
    rounds: list[Readings] = []
    unitary, matrix, upper = np.eye(size, dtype=complex), None, 1.0
    for index, count in enumerate(each):
        guess = unitary if index else start
        wide = _exploration(schedule, rng)[: 0 if index else None]
        signs = (1,) if copies else (1, -1)
        near = wide[:0] if guess is None else settings.neighbours(guess, signs)
        # One circuit on copies reads all the Pauli multiples of its unitary at once.
        tried = np.concatenate([wide if copies else settings.with_paulis(wide), near])
        tried = prober.as_stored(tried) if index else tried  # the first round follows no fit
        overlaps = run(list(map(Probe, tried)), count).ravel()
        unitaries = settings.with_paulis(tried) if copies else tried
        rounds.append(Readings(unitaries, overlaps, np.full(len(overlaps), count)))
        if matrix is not None:
            guesses = [matrix]
        else:
            explored = Readings(*(part[: len(wide) * size**2] for part in rounds[0]))
            upper = _upper_bound(explored, schedule, risk)
            guesses = [inference.leading_guess(explored)]
            guesses += [] if start is None else [start / size]
        if not schedule.complete:  # few settings leave false minima
            guesses += list(unitary_group.rvs(size, 4, random_state=rng) / size)
        matrix = inference.fitted(rounds, guesses, not copies)
        unitary = polar(matrix)[0]
    return unitary, upper


def _exploration(schedule: Schedule, rng: np.random.Generator) -> np.ndarray:
    size = 2**schedule.qubits
    if schedule.complete:  # still a design; a compiler finds nothing special in its members
        return settings.design(schedule.qubits) @ unitary_group.rvs(size, random_state=rng)
    return unitary_group.rvs(size, _RANDOM_SETTINGS, random_state=rng)


def _upper_bound(explored: Readings, schedule: Schedule, risk: float) -> float:
    size = 2**schedule.qubits
    shots = sum(explored.shots.tolist()) // (size**2 if schedule.copies else 1)
    if not schedule.complete:
        return inference.mean_bound(explored.probabilities.mean(), size, shots, risk)
    estimate = inference.greatest_probability(explored)
    return inference.design_bound(estimate, size, shots, risk, not schedule.copies)


def _calibrated(raw: float, mirrors: list[float], floor: float) -> float:
    """Undoes noise that leaves the state alone or else scrambles it, with probability `floor`."""
    if mirrors == [1, 1]:
        return min(1.0, max(0.0, raw))
    kept = math.prod(max(0.0, probability - floor) for probability in mirrors) ** 0.5 / (1 - floor)
    if kept < 0.05:
        raise ValueError(
            f"A state compared with itself gave an overlap of only {min(mirrors):.2f}, so "
            "noise has left too little to calibrate. Use shorter circuits or a better device."
        )
    return min(1.0, max(0.0, floor + (raw - floor) / kept))
