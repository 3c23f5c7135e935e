"""Counts in Pauli bases. Their effects are products of letters, and are never written out."""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
from scipy.stats import chi2, poisson

from pl_uhlmann._checks import TooLargeError, require_memory
from pl_uhlmann.counts.effects import BATCHES, EffectCounts, dealt
from pl_uhlmann.counts.readout import ReadoutTests, signs_of
from pl_uhlmann.counts.rows import Rows
from pl_uhlmann.counts.words import digits, letters_of, word_name, word_relevance, word_weights

MOST_QUBITS = 9
_BYTES_PER_OUTCOME = 100
_RARE = 4  # added to the variance of a sum of signs, since rare outcomes are far from normal


@dataclass(frozen=True, eq=False)
class PauliCounts(EffectCounts):
    """A table of counts by basis and outcome.

    Attributes:
        bases: The digit of each letter, with the axes (basis, qubit).
        table: The counts, with the axes (basis, outcome).
        parity_only: Whether each basis kept only the sign of its whole word.
        tests: Those of readout.
        random: What may have been drawn at random: the basis of each "shot", as for a classical
            shadow, or that of each "run" of shots. The table then has all 3ⁿ bases in order.
    """

    bases: np.ndarray
    table: np.ndarray
    parity_only: np.ndarray
    tests: ReadoutTests | None = None
    random: Literal["shot", "run"] | None = None
    wires: tuple[Hashable, ...] = ()

    @classmethod
    def of_rows(cls, rows: Rows, sampled: bool = False) -> Self:
        """`sampled` says that the bases are a uniform sample of all 3ⁿ."""
        qubits = rows.qubits
        keys = sorted({(row.word, row.parity_only) for row in rows.bases})
        if sampled:
            keys = [("".join(word), False) for word in itertools.product("XYZ", repeat=qubits)]
        places = {key: place for place, key in enumerate(keys)}
        require_room(len(places), qubits)
        numbers = {f"{number:0{qubits}b}": number for number in range(2**qubits)}
        table = np.zeros((len(places), 2**qubits), dtype=np.int64)
        for row in rows.bases:
            outcomes = [numbers[bits] for bits in row.outcomes]
            np.add.at(table[places[row.word, row.parity_only]], outcomes, row.shots)
        words, parity_only = zip(*places, strict=True)
        tests = ReadoutTests(rows.tests) if rows.tests else None
        bases = letters_of(words).astype(int)
        return cls(
            bases, table, np.array(parity_only), tests, "run" if sampled else None, rows.wires
        )

    @property
    def qubits(self) -> int:  # type: ignore[override]
        return self.bases.shape[1]

    @property
    def shots(self) -> int:  # type: ignore[override]
        return int(self.table.sum() + (self.tests.shots.sum() if self.tests else 0))

    @cached_property
    def _bits(self) -> np.ndarray:
        """With the axes (outcome, qubit). They also number the subsets of the qubits."""
        return digits(np.arange(2**self.qubits), 2, self.qubits)

    @cached_property
    def _words(self) -> np.ndarray:
        """For each basis and each subset of the qubits, the word that is I on all the others.

        A subset whose sign was not measured gets the spare number 4ⁿ.
        """
        words = (self.bases * 4 ** np.arange(self.qubits)[::-1]) @ self._bits.T
        unknown = (self.bases == 0) @ self._bits.T.astype(bool)
        sizes = self._bits.sum(1)
        is_part = (sizes > 0) & (sizes < np.count_nonzero(self.bases, axis=1)[:, None])
        words[unknown | (is_part & self.parity_only[:, None])] = 4**self.qubits
        return words

    def _by_word(self, values: np.ndarray) -> np.ndarray:
        """The sum over bases and subsets."""
        flat = np.broadcast_to(values, self._words.shape).ravel()
        return np.bincount(self._words.ravel(), flat, 4**self.qubits + 1)[:-1]

    def _by_subset(self, values: np.ndarray) -> np.ndarray:
        """Each word's value, at every basis and subset that measures that word."""
        return np.append(values, 0)[self._words]

    @cached_property
    def _shots_by_word(self) -> np.ndarray:
        return self._by_word(self.table.sum(1, keepdims=True))

    @cached_property
    def _misses_by_chance(self) -> bool:
        """Whether the unseen words are no more than uniformly random bases could well leave.

        On each set of w qubits their number is nearly Poisson, of mean 3ʷ (1 − 3⁻ʷ)^shots.
        """
        if self.random != "shot":
            return self.random == "run"
        qubits, shots = self.qubits, self.table.sum()
        unseen = np.bincount(word_weights(qubits), self._shots_by_word == 0)
        means = {w: 3**w * (1 - 3.0**-w) ** shots + 1e-30 for w in range(1, qubits + 1)}
        return all(
            unseen[w] <= math.comb(qubits, w) * poisson.isf(1e-6, mean) for w, mean in means.items()
        )

    @cached_property
    def _shot_weights(self) -> np.ndarray:
        """What one shot's sign adds to each word's mean.

        Random bases miss some words, and every word of one weight with the same probability. So
        dividing by the share of those that were seen leaves no bias.
        """
        weights = 1 / np.maximum(self._shots_by_word, 1)
        if not self._misses_by_chance:
            return weights
        sizes = word_weights(self.qubits)
        return weights * (np.bincount(sizes) / np.bincount(sizes, self._shots_by_word > 0))[sizes]

    @cached_property
    def _signs(self) -> np.ndarray:
        """An unbiased estimate of each subset's true sign, with the axes (subset, outcome)."""
        if self.tests is None:
            return signs_of(self._bits, self._bits)
        return self.tests.signs(self._bits, self.tests.shots)

    def _tables(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Each batch's table. Sampled runs stay whole, so that the spread includes their choice."""
        if self.random != "run":
            return (flat.reshape(self.table.shape) for flat in dealt(self.table, rng))
        batches = np.full(len(self.table), -1)
        measured = rng.permutation(np.flatnonzero(self.table.any(1)))
        batches[measured] = np.arange(len(measured)) % BATCHES
        return (self.table * (batches == batch)[:, None] for batch in range(BATCHES))

    def batches(self, rng: np.random.Generator) -> np.ndarray:
        signs: Iterator[np.ndarray] = itertools.repeat(self._signs, BATCHES)
        if self.tests is not None:
            signs = self.tests.by_batch(partial(self.tests.signs, self._bits), rng)
        pairs = zip(self._tables(rng), signs, strict=True)
        sums = [self._by_word(table @ batch_signs.T) for table, batch_signs in pairs]
        means = BATCHES * np.array(sums) * self._shot_weights
        means[:, 0] = 1
        return means

    def leverage(self, coefficients: np.ndarray) -> float:
        """Where bases were drawn for whole runs, it is a run that may have been too rare to see."""
        weights = self._shot_weights
        if self.random == "run":  # a word that was not seen would have had that run alone
            run = self.table.sum(1).max()
            weights = weights * np.clip(self._shots_by_word, 1, run)
        weighted = self._by_subset(np.append(0, (coefficients * weights)[1:]))
        most = np.ptp(weighted @ self._signs, axis=1).max()
        is_projector = np.isclose(coefficients @ coefficients, coefficients[0])
        if self.random == "run" and is_projector:
            # A run hardly ever moves it that far. Half of the spread that the draw would give in
            # the projector's own state stands in for it, since a margin counts some four of these.
            by_basis = np.sum(weighted * self._by_subset(coefficients * 2**self.qubits), axis=1)
            most = np.hypot(most / run, by_basis.std() * np.sqrt(self.table.any(1).sum()) / 2)
        return float(np.hypot(most, self.tests.leverage if self.tests else 0))

    def gap(self, support: np.ndarray) -> str:
        """Random bases may miss words, since their estimate allows for that."""
        if self._misses_by_chance or self._shots_by_word.all():
            return ""
        missing = np.flatnonzero((word_relevance(support) > 0) & (self._shots_by_word == 0))
        if not len(missing):
            return ""
        words = missing[np.argsort(-word_weights(self.qubits)[missing], kind="stable")]
        examples = ", ".join(word_name(word, self.qubits) for word in words[:5])
        more = f" and {len(words) - 5:,} more" if len(words) > 5 else ""
        return (
            f"the means of Pauli words that no shot in counts measures: {examples}{more}, with "
            "wire 0 first. Measure those too, with any letter for an I. A target of full rank "
            "needs every basis. If the bases were drawn uniformly at random, give sampled=True."
        )

    def disagreement(self, risk: float) -> str:
        chance, worst = self._chance_of_agreeing()
        if chance > risk:
            return ""
        backwards = self._bits[:, ::-1] @ 2 ** np.arange(self.qubits)[::-1]
        crossed = replace(self, table=self.table[:, backwards])
        if self.qubits > 1 and crossed._misfit()[0].sum() < self._misfit()[0].sum() / 2:
            return (
                f"{worst} They agree far better if each outcome is read in the other direction "
                "than its basis. If the bases have qubit 0 first and the outcomes have it last, as "
                'Qiskit\'s do, reverse the bases and give order="qiskit".'
            )
        return (
            f"{worst} The state may have drifted between the bases, or turning one qubit into its "
            "basis may disturb another."
        )

    def _misfit(self) -> tuple[np.ndarray, np.ndarray]:
        """For each word, Pearson's χ² among the bases that measure it, and its degrees of freedom.

        A qubit's own errors of readout are the same in every basis, so they need not be undone.
        Whole tests may show errors that depend on other qubits. Those are undone, and the tests'
        shot noise then adds to the variance.
        """
        shots = self.table.sum(1, keepdims=True)

        def mean_of(values: np.ndarray) -> np.ndarray:
            return self._by_subset(self._by_word(values) / np.maximum(self._shots_by_word, 1))

        signs, squares, of_tests = signs_of(self._bits, self._bits), np.ones(1), np.zeros(1)
        if self.tests and self.tests.are_whole:
            signs, squares = self._signs, mean_of(self.table @ self._signs.T**2)
            of_tests = shots**2 * np.maximum(squares - 1, 0) * self.tests.leverage / 2
        sums = self.table @ signs.T  # (basis, subset)
        means = mean_of(sums)
        variances = shots * (squares - means**2) + of_tests + _RARE
        misfit = self._by_word((sums - shots * means) ** 2 / variances)
        freedom = np.maximum(self._by_word(shots > 0) - 1, 0)
        freedom[0] = 0
        return misfit, freedom

    def _chance_of_agreeing(self) -> tuple[float, str]:
        """A p-value for the bases' agreement on the words that they share, and the worst word.

        It joins three tests: of each word alone, of all words on one qubit, and of all on two. The
        k of those that one basis measures may be fully correlated, so their sum counts as k copies.
        """
        misfit, freedom = self._misfit()
        shared = np.flatnonzero(freedom)
        if not len(shared):
            return 1.0, ""
        chances = chi2.logsf(misfit[shared], freedom[shared])
        tests = [len(shared) * np.exp(chances.min())]
        for weight in 1, 2:
            short = shared[word_weights(self.qubits)[shared] == weight]
            if copies := min(len(short), math.comb(self.qubits, weight)):
                tests.append(chi2.sf(misfit[short].sum() / copies, freedom[short].sum() / copies))
        word = shared[np.argmin(chances)]
        worst = (
            f"The bases that measure {word_name(word, self.qubits)} disagree on its mean, with "
            f"χ² = {misfit[word]:.0f} on {freedom[word]:.0f} degrees of freedom."
        )
        return len(tests) * min(tests), worst


def require_room(bases: int, qubits: int) -> None:
    if qubits > MOST_QUBITS:
        raise too_wide(
            "counts", qubits, "give counts of a sample of its stabilizers, and sampled=True"
        )
    size = _BYTES_PER_OUTCOME * bases * 2**qubits
    require_memory(size, f"Analysing {bases:,} bases of {qubits} qubits", "Use fewer qubits.")


def too_wide(name: str, qubits: int, remedy: str) -> TooLargeError:
    return TooLargeError(
        f"{name} has {qubits} qubits, which have 3^{qubits} Pauli bases. The limit is "
        f"{MOST_QUBITS} qubits, unless the target is a stabilizer state, such as a GHZ or graph "
        f"state: then {remedy}. Else measure a part of the state, or use pu.learn_transform."
    )
