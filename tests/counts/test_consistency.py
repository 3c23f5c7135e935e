"""Counts that no state fits give a warning, and honest ones hardly ever do."""

import warnings

import laboratory as lab
import numpy as np
import pytest
import reference as ref

import pl_uhlmann as pu

GHZ, BELL = lab.ghz(3), lab.ghz(2)


def misreading(rate):
    return np.array([[[1 - rate, rate], [rate, 1 - rate]]] * 2)


def test_outcomes_that_run_against_their_bases_in_a_symmetric_state(rng):
    counts = lab.counts_of(ref.projector(GHZ), 100, rng)
    crossed = {basis: {bits[::-1]: n for bits, n in row.items()} for basis, row in counts.items()}
    with pytest.warns(UserWarning, match="No state fits.*read in the other direction"):
        pu.fidelity_from_counts(crossed, GHZ)


@pytest.mark.parametrize("bases", [lab.bases(2), ["XX", "YY", "ZZ"]], ids=len)
def test_tests_of_readout_that_are_worse_than_the_run(bases, rng):
    rho = 0.9867 * ref.projector(BELL) + 0.0133 * np.eye(4) / 4
    run, worse = (lab.counts_of(rho, 4000, rng, misreading(rate), 4000) for rate in (0.02, 0.04))
    counts = {key: run[key] for key in bases} | {key: worse[key] for key in ("00", "11")}
    with pytest.warns(UserWarning, match="No state fits.*tests of readout may have erred more"):
        found = pu.fidelity_from_counts(counts, BELL)
    assert found.lower < 0.995


@pytest.mark.parametrize("target", [[0.6, 0.8], [0, 1], np.diag([0.3, 0.7])])
def test_a_state_that_decays_between_bases(target):
    """It was |+⟩ for X, and most of the way to |0⟩ for Z."""
    counts = {"X": [1000, 0], "Y": [500, 500], "Z": [850, 150]}
    with pytest.warns(UserWarning, match="No state fits.*the probability -0.1"):
        pu.fidelity_from_counts(counts, target)


def test_bases_that_disagree_on_one_word():
    counts = {basis: [250] * 4 for basis in lab.bases(2)} | {"XZ": [320, 320, 180, 180]}
    with pytest.warns(UserWarning, match="measure XI disagree.*on 2 degrees.*drifted"):
        pu.fidelity_from_counts(counts, np.eye(4) / 4)


def test_many_words_that_each_disagree_a_little():
    """Each word on one qubit has χ² = 12 on 2 degrees of freedom, which alone would pass."""
    means = {"X": -0.075, "Y": 0, "Z": 0.075}  # of a qubit, by the other one's letter
    counts = {
        a + b: np.rint(1000 * np.kron(*[[0.5 + means[k] / 2, 0.5 - means[k] / 2] for k in (b, a)]))
        for a, b in lab.bases(2)
    }
    with pytest.warns(UserWarning, match="No state fits.*χ² = 12 on 2"):
        pu.fidelity_from_counts(counts, np.eye(4) / 4)


def test_one_rare_outcome_in_a_short_run_is_no_disagreement():
    counts = {"ZZ": {"00": 10_000}, "ZX": {"00": 5, "01": 4, "10": 1}}
    assert pu.fidelity_from_counts(counts, [1, 0, 0, 0]).fidelity > 0.999


def test_the_noise_of_short_tests_of_all_states_is_no_disagreement(rng):
    confusion = np.kron(*misreading(0.05))
    tests = {f"{k:02b}": rng.multinomial(200, confusion[k]) for k in range(4)}
    counts = lab.rows_of(lab.probabilities(ref.projector(BELL)) @ confusion, 10**6, rng)
    assert pu.fidelity_from_counts(counts | tests, BELL).upper > 0.99


HONEST = {
    "pure": lambda rng: lab.counts_of(ref.density(rng, 4, 1), 1000, rng),
    "rare errors": lambda rng: lab.counts_of(np.diag([0.99, 0.004, 0.004, 0.002]), 60, rng),
    "few shots": lambda rng: lab.counts_of(ref.projector(BELL), 3, rng),
    "readout": lambda rng: lab.counts_of(ref.projector(BELL), 1000, rng, misreading(0.03), 300),
    "photons": lambda rng: lab.photon_counts(ref.projector(BELL), lab.ALL_PROJECTORS[1:], 500, rng),
}


def test_honest_counts_warn_in_under_one_run_of_a_hundred(rng):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for draw in [*HONEST.values()] * 50:
            pu.fidelity_from_counts(draw(rng), BELL)
    assert len(caught) <= 2
