"""F with a stabilizer state, from a uniform sample of its stabilizers.

The state's projector is the mean of its signed stabilizers, so F is the mean of their means. A
sample of them needs no more shots on many qubits than on few (Flammia and Liu, "Direct fidelity
estimation from few Pauli measurements").
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import binom
from scipy.stats import t as student

from pl_uhlmann._warnings import warn
from pl_uhlmann.counts.consistency import (
    NEGATIVITY_CAUSES,
    RISK_OF_NEGATIVITY,
    warn_that_no_state_fits,
)
from pl_uhlmann.counts.effects import BATCHES
from pl_uhlmann.counts.readout import ReadoutTests
from pl_uhlmann.counts.rows import Rows
from pl_uhlmann.counts.stabilizers import Stabilizers, signed_words
from pl_uhlmann.counts.words import letters_of

LEAST_SAMPLE = BATCHES  # bases
_RISK_OF_DOUBT = 1e-4  # that a uniform sample is taken for another


class _Sample:
    """The outcomes of the sampled words. A *line* is one outcome of one word."""

    def __init__(self, rows: Rows, stabilizers: Stabilizers) -> None:
        # The identity is no part of the sample, since its mean is known.
        measured = [row for row in rows.bases if row.shots.any() and row.word.strip("I")]
        places = {word: k for k, word in enumerate(dict.fromkeys(row.word for row in measured))}
        _require_enough_bases(list(places))
        self.words, self._signs = list(places), stabilizers.signs(places)
        for word in np.array(self.words)[self._signs == 0]:
            raise ValueError(
                f"counts has the basis {word}, which is no stabilizer of target, as sampled=True "
                "promises. Check target and the order of the qubits. Write I for each qubit on "
                "which a stabilizer does not act, whatever was measured there."
            )
        self.subsets = letters_of(self.words) > 0  # (word, qubit)
        self._owners = np.array([places[row.word] for row in measured for _ in row.outcomes])
        self.bits = letters_of([bits for row in measured for bits in row.outcomes], "01")
        shots = np.concatenate([row.shots for row in measured])
        self.shots = np.bincount(self._owners, shots)
        self._shares = shots / self.shots[self._owners]

    def means(self, bits: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Of each signed stabilizer, with the `slopes` of `ReadoutTests.gains`."""
        ones = bits * self.subsets[self._owners]
        values = 1.0 - 2 * (ones.sum(1) % 2)
        if slopes is not None:
            values *= np.exp(ones @ slopes)
        return self._signs * np.bincount(self._owners, self._shares * values)


def infer_from_sample(
    rows: Rows, stabilizers: Stabilizers, risk: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The value, and its lower and upper end.

    The spread between the words holds both their shot noise and the luck of the draw. The tests of
    readout are shared by all words, so their shot noise is added to it.
    """
    sample = _Sample(rows, stabilizers)
    _warn_unless_uniform(sample.words, stabilizers.letter_chances)
    count, leverage = len(sample.words), 2 / sample.shots.min() / len(sample.words)
    means, variance_of_tests = sample.means(sample.bits), 0.0
    crossed = sample.means(sample.bits[:, ::-1]) - means
    if rows.tests:
        tests = ReadoutTests(rows.tests)

        def corrected(shots: np.ndarray) -> np.ndarray:
            scales, slopes = tests.gains(sample.subsets, shots)
            return scales * sample.means(sample.bits, slopes)

        means, leverage = corrected(tests.shots), np.hypot(leverage, tests.leverage)
        by_batch = np.mean(list(tests.by_batch(corrected, rng)), axis=1)
        variance_of_tests = by_batch.var(ddof=1) / BATCHES

    def margin(one_sided_risk: float) -> float:
        variances = means.var(ddof=1) / count, variance_of_tests
        quantiles = student.ppf(1 - one_sided_risk, [count - 1, BATCHES - 1])
        return np.hypot(np.sqrt(quantiles**2 @ variances), np.log(1 / one_sided_risk) * leverage)

    mean, has_bits = means.mean(), not any(row.parity_only for row in rows.bases)
    if abs(mean - 0.5) > 0.5 + 2.0**-stabilizers.qubits * 2 + margin(RISK_OF_NEGATIVITY):
        warn_that_no_state_fits(f"They give F = {mean:.3f}. {NEGATIVITY_CAUSES}")
    elif has_bits and crossed.mean() > 0.05 + 5 * crossed.std(ddof=1) / np.sqrt(count):
        warn(
            "counts fit target far better if each outcome is read in the other direction than its "
            "basis. If the bases have qubit 0 first and the outcomes have it last, as Qiskit's do, "
            'reverse the bases and give order="qiskit".'
        )
    mean = np.clip(mean, -1, 1)
    # A small subgroup, which the sample has missed, may have means of 1.
    missed = (1 - mean) * np.log(2 / risk) / count
    ends = np.array([mean, mean - margin(risk / 2), mean + np.hypot(margin(risk / 2), missed)])
    identity = 2.0**-stabilizers.qubits
    value, lower, upper = np.clip(identity + (1 - identity) * ends, 0, 1).tolist()
    return value, lower, upper


def are_stabilizers(rows: Rows, support: np.ndarray) -> bool:
    """Whether every basis is a stabilizer of the narrow state with these columns."""
    return {row.word for row in rows.bases} <= set(signed_words(support))


def _require_enough_bases(words: Sequence[str]) -> None:
    if len(words) < LEAST_SAMPLE:
        raise ValueError(
            f"counts is a sample of {len(words)} bases, and an interval needs the spread of at "
            f"least {LEAST_SAMPLE}. Draw more, or leave sampled out if these are all that the "
            "target needs."
        )


def _warn_unless_uniform(words: Sequence[str], chances: np.ndarray) -> None:
    """Compares how often each qubit has each letter with `chances`, of the axes (qubit, letter)."""
    found = np.eye(4)[letters_of(words)].sum(0)
    tails = np.minimum(
        binom.cdf(found, len(words), chances), binom.sf(found - 1, len(words), chances)
    )
    if 2 * tails.size * tails.min() < _RISK_OF_DOUBT:
        qubit, letter = np.unravel_index(tails.argmin(), tails.shape)
        warn(
            f"The bases of counts are not the uniform sample that sampled=True promises: qubit "
            f"{qubit} has the letter {'IXYZ'[letter]} in {found[qubit, letter]:.0f} of "
            f"{len(words)}. The value is then not F. The generators of a stabilizer state, for "
            "one, give too high a value. Draw the bases with pu.measure_paulis(..., target=...)."
        )


def require_sample_of_bases(rows: Rows) -> None:
    """For a target that is no stabilizer state, or bases that are not its stabilizers."""
    words = list(dict.fromkeys(row.word for row in rows.bases if row.shots.any()))
    if any("I" in row.word or row.parity_only for row in rows.bases):
        raise ValueError(
            "sampled=True promises either stabilizers of target, or bases with a letter X, Y or Z "
            "and a bit for every qubit. counts has neither. Check target and the order of the "
            "qubits, or leave sampled out."
        )
    _require_enough_bases(words)
    _warn_unless_uniform(words, np.tile(np.array([0, 1, 1, 1]) / 3, (rows.qubits, 1)))
