"""Which bases `measure_paulis` runs, with how many shots, and in what order."""

import itertools
from typing import NamedTuple

import numpy as np

from pl_uhlmann.counts.sampled import LEAST_SAMPLE
from pl_uhlmann.counts.stabilizers import Stabilizers, signed_words
from pl_uhlmann.counts.words import on_each_axis, word_relevance
from pl_uhlmann.services.plugins import ShotLimits

_TEST_SHARE = 1 / 40  # of all the shots, for each test of readout, if a basis gets fewer
_TARGETED_TEST_SHARE = 1 / 10  # the same beside the few bases of a target, whose margin is narrower
_CIRCUITS, _SHOTS_FOR_MORE, _MOST_CIRCUITS = 100, 20_000, 1000  # of a sample of stabilizers
# The least shots of a piece of a basis, in two passes and in four. More circuits take more time.
_LEAST_PIECE = {2: 50, 4: 250}
_LEAST_TASK = 1000  # the same where each circuit is a task, for which a service charges a fee
# Whether each of X, Y and Z measures a word's I, X, Y and Z.
_MEASURES = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])


class Plan(NamedTuple):
    """The shots of each basis and each test of readout. None has fewer than `unit`."""

    shots: dict[str, int]
    unit: int
    sampled: bool = False


def every_basis(qubits: int, shots: int, calibrate: bool, least: int) -> Plan:
    """`least` is the fewest shots that the device takes for a circuit."""
    return _shared(dict.fromkeys(_all_bases(qubits), 1), shots, calibrate, least, _TEST_SHARE)


def bases_for(
    support: np.ndarray, shots: int, calibrate: bool, least: int, rng: np.random.Generator
) -> Plan:
    """The bases that a state with these columns needs, or a sample if the shots are too few."""
    bases = _all_bases(len(support).bit_length() - 1)
    needed, circuits = _needed_bases(support), shots // least - 2 * calibrate
    if len(needed) <= max(circuits, LEAST_SAMPLE):
        shares = needed if sum(needed.values()) <= circuits else dict.fromkeys(needed, 1)
        test_share = _TEST_SHARE if len(needed) == len(bases) else _TARGETED_TEST_SHARE
        return _shared(shares, shots, calibrate, least, test_share)
    if signed_words(support):
        return sample_of(Stabilizers.of_ket(support), shots, calibrate, least, rng)
    tests = _tests_in_sample(shots, least, calibrate, _TEST_SHARE)
    chosen = rng.choice(len(bases), shots // least - 2 * tests, replace=False)
    return _sample([bases[k] for k in chosen], tests, least)


def sample_of(
    stabilizers: Stabilizers, shots: int, calibrate: bool, least: int, rng: np.random.Generator
) -> Plan:
    """The luck of the draw falls only with the number of bases, so more shots buy more of both."""
    wanted = _CIRCUITS * max(1, shots / _SHOTS_FOR_MORE) ** 0.5
    each = max(least, shots // int(min(wanted, _MOST_CIRCUITS)))
    tests = _tests_in_sample(shots, each, calibrate, _TARGETED_TEST_SHARE)
    count = min(shots // each - 2 * tests, 2**stabilizers.qubits - 1)
    return _sample(stabilizers.sample(count, rng), tests, each)


def _all_bases(qubits: int) -> list[str]:
    return list(map("".join, itertools.product("XYZ", repeat=qubits)))


def _tests_in_sample(shots: int, each: int, calibrate: bool, share: float) -> int:
    """How many circuits of `each` shots go to either test of readout."""
    _require_shots(shots, LEAST_SAMPLE, calibrate, each, "a sample of")
    circuits = shots // each
    return calibrate * max(1, min(int(share * circuits), (circuits - LEAST_SAMPLE) // 2))


def _sample(bases: list[str], tests: int, each: int) -> Plan:
    return Plan(dict.fromkeys(bases, each) | _tests(len(bases[0]), tests * each), each, True)


def _tests(qubits: int, shots: int) -> dict[str, int]:
    return {bit * qubits: shots for bit in "01" if shots}


def _require_shots(shots: int, bases: int, calibrate: bool, least: int, which: str) -> None:
    if shots < (needed := least * (bases + 2 * calibrate)):
        raise ValueError(
            f"shots={shots:,} is the total for {which} {bases:,} bases, and this device needs at "
            f"least {needed:,} for them. Give that many or more."
        )


def _shared(
    shares: dict[str, int], shots: int, calibrate: bool, least: int, test_share: float
) -> Plan:
    """Each basis gets its whole number of `shares` of what the tests of readout leave."""
    count = sum(shares.values())
    _require_shots(shots, count, calibrate, least, "all")
    even = shots // (count + 2 * calibrate)
    tests = calibrate * max(even, min(int(test_share * shots), (shots - least * count) // 2))
    each = even if tests == even else (shots - 2 * tests) // count
    bases = {basis: each * share for basis, share in shares.items()}
    return Plan(bases | _tests(len(next(iter(bases))), tests), each)


def _needed_bases(support: np.ndarray) -> dict[str, int]:
    """Few bases that measure every word that matters, each with its share of the shots.

    A word without an I is its own basis. For the rest we take the basis that measures most, again
    and again. The signs of one shot may all be correlated, so a basis's spread can be the sum of
    its words' relevance, and shots in proportion to that give the least variance.
    """
    qubits = len(support).bit_length() - 1
    relevance = word_relevance(support).reshape([4] * qubits)
    relevance.flat[0] = 0
    chosen = relevance[(slice(1, None),) * qubits] > 0  # an axis for each qubit's letter
    while (missing := (relevance > 0) & (on_each_axis(_MEASURES.T, chosen) == 0)).any():
        chosen.flat[on_each_axis(_MEASURES, missing).argmax()] = True
    measurers = np.maximum(on_each_axis(_MEASURES.T, chosen), 1)
    spreads = on_each_axis(_MEASURES, relevance / measurers)[chosen]
    # The first rounding keeps a tie from falling otherwise on another computer.
    shares = np.maximum(np.rint(np.round(spreads / np.median(spreads), 6)), 1).astype(int)
    bases = itertools.compress(_all_bases(qubits), chosen.flat)
    return dict(zip(bases, shares.tolist(), strict=True))


def interleaved(plan: Plan, limits: ShotLimits, rng: np.random.Generator) -> list[tuple[str, int]]:
    """The circuits to run, with their shots, so that a slow drift meets every basis alike.

    One pass runs all bases and tests in a random order, with a part of their shots. The next runs
    them backwards, which cancels a steady drift. A third and a fourth go backwards and forwards,
    which leaves less of a curved drift than a repeat would. A sample needs only one pass, since
    the spread between its bases already holds the drift. The passes' shots never fall, so a service
    that groups circuits by their shots keeps this order.
    """
    least = max(limits.least, _LEAST_TASK if limits.circuits == 1 else 0)
    fitting = [k for k, piece in _LEAST_PIECE.items() if plan.unit // k >= max(piece, least)]
    passes = 1 if plan.sampled else max(fitting, default=1)
    unit = plan.unit - plan.unit % passes if limits.equal_shots else plan.unit
    places = []
    for (key, shots), start in zip(plan.shots.items(), rng.random(len(plan.shots)), strict=True):
        # A key with several units is spread evenly over the pass, in as many pieces as may be.
        pieces, size = shots // plan.unit, unit
        if limits.circuits == 1:
            pieces = max(1, min(pieces, shots // (passes * least)))
            size = shots // pieces
        places += [((k + start) / pieces, key, size) for k in range(pieces)]
    forwards = sorted(places)
    return [
        (key, (size + k) // passes)
        for k in range(passes)
        for _, key, size in (forwards[::-1] if k in (1, 2) else forwards)
    ]
