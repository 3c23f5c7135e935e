"""Photons' projectors, and any other effects with their counts."""

import itertools

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu
from pl_uhlmann.counts.matrices import MatrixCounts
from pl_uhlmann.counts.words import pauli_means

PHASED = np.array([1, 0, 0, 1j]) / 2**0.5
NOISY = 0.9 * ref.projector(PHASED) + np.eye(4) / 40
SIGMA = ref.density(np.random.default_rng(1), 4)


def test_the_letter_r_is_h_plus_i_v():
    counts = {"H": 500, "V": 500, "D": 500, "R": 900}
    assert_allclose(pu.fidelity_from_counts(counts, [0.5**0.5, 0.5**0.5 * 1j]).fidelity, 0.9)


@pytest.mark.parametrize("target", [ref.projector(PHASED), SIGMA], ids=["pure", "mixed"])
@pytest.mark.parametrize("words", [lab.USUAL_PROJECTORS, lab.ALL_PROJECTORS[1:]], ids=len)
def test_projectors_of_unknown_brightness(words, target, rng):
    true = ref.density_fidelity(NOISY, target)
    found = [
        pu.fidelity_from_counts(lab.photon_counts(NOISY, words, 20_000, rng), target)
        for _ in range(20)
    ]
    assert sum(own.lower < true < own.upper for own in found) >= 17
    assert abs(np.mean([own.fidelity for own in found]) - true) < 0.008


def test_three_photons_have_a_projector_that_spells_all(rng):
    words = map("".join, itertools.product("HVDARL", repeat=3))
    counts = lab.photon_counts(ref.projector(lab.ghz(3)), list(words), 1000, rng)
    assert pu.fidelity_from_counts(counts, lab.ghz(3)).fidelity == pytest.approx(1)


def test_the_other_convention_for_r_warns(rng):
    counts = lab.photon_counts(NOISY.conj(), lab.USUAL_PROJECTORS, 5000, rng)
    with pytest.warns(UserWarning, match="R and L swapped"):
        pu.fidelity_from_counts(counts, PHASED)


def test_whole_bases_may_differ_in_brightness(rng):
    counts = lab.photon_counts(NOISY, lab.ALL_PROJECTORS, 10**6, rng)
    dimmed = {word: count // (2 if word[0] in "DA" else 1) for word, count in counts.items()}
    assert_allclose(pu.fidelity_from_counts(dimmed, PHASED).fidelity, 0.925, atol=2e-3)
    del dimmed["HH"]
    with pytest.warns(UserWarning, match="No state fits.*brightness may have drifted"):
        pu.fidelity_from_counts(dimmed, PHASED)


def test_a_symmetric_measurement_as_kets_or_matrices_in_either_order(rng):
    pairs = lab.counted(lab.tetrahedron(2), NOISY, 10**7, rng)
    wanted = pu.fidelity_from_counts(pairs, SIGMA)
    assert wanted.lower < ref.density_fidelity(NOISY, SIGMA) < wanted.upper < wanted.lower + 0.01
    matrices = [(ref.projector(ket) / 4, count) for ket, count in pairs]
    turned = [(ket[[0, 2, 1, 3]], count) for ket, count in pairs]
    theirs = pytest.importorskip("qiskit.quantum_info")
    for counts, order in (
        (matrices, None),
        (turned, "qiskit"),
        ([(theirs.Statevector(ket), count) for ket, count in turned], "qiskit"),
        ([(theirs.Statevector(ket), count) for ket, count in turned], None),
    ):
        target = theirs.DensityMatrix(SIGMA).reverse_qargs() if order else SIGMA
        found = pu.fidelity_from_counts(counts, target, order=order)
        assert_allclose(found.fidelity, wanted.fidelity, atol=1e-4)


def test_weights_do_not_follow_their_own_counts(rng):
    """Fixed weights are noisier, and have no bias. Weights from the same shots fall 0.02 short."""
    bases, values = unitary_group.rvs(4, 12, random_state=1), []
    rho = 0.7 * ref.projector(PHASED) + 0.3 * np.eye(4) / 4
    witness = pauli_means(ref.projector(PHASED)) / 4
    for _ in range(300):
        kets, counts = zip(
            *(p for own in bases for p in lab.counted(own, rho, 6, rng)), strict=True
        )
        counted = MatrixCounts(np.array(list(map(ref.projector, kets))), np.array(counts))
        fixed = counted._first_solver @ counts
        values.append((counted.batches(rng).mean(0) - fixed / fixed[0]) @ witness)
    assert abs(np.mean(values)) < 0.01


def test_the_noise_of_the_brightness_cancels_in_the_ratio():
    """Other projectors add nothing to H / (H + V), whose margin is 1.96 √(0.9 · 0.1 / 10,000)."""
    runs = [{"H": 9000, "V": 1000, "D": 5000 + k, "R": 5000} for k in range(10)]
    margins = [pu.fidelity_from_counts(counts, [1, 0]).upper - 0.9 for counts in runs]
    assert 0.005 < np.mean(margins) < 0.0075


def test_an_effect_that_was_never_counted_may_still_have_weight():
    assert 0.99 < pu.fidelity_from_counts([([1, 0], 1000), ([0, 1], 0)], [1, 0]).lower < 0.997


def test_a_projector_that_was_measured_twice_and_photons_in_reverse():
    assert_allclose(
        pu.fidelity_from_counts([("H", 900), ("V", 100), ("H", 900)], [1, 0]).fidelity, 0.9
    )
    counts = {"HH": 0, "HV": 1000, "VH": 0, "VV": 0}
    assert pu.fidelity_from_counts(counts, [qml.X(0), qml.I(1)], order="qiskit").fidelity == 1


def test_only_the_effects_that_the_target_needs():
    pairs = [(ref.projector(PHASED), 900), (np.eye(4) - ref.projector(PHASED), 100)]
    found = pu.fidelity_from_counts(pairs, PHASED)
    assert_allclose(found.fidelity, 0.9)
    assert 0.015 < found.upper - 0.9 < 0.03  # 1.96 √(0.9 · 0.1 / 1000) = 0.019
    with pytest.raises(ValueError, match="span 2 of the state's 16 dimensions"):
        pu.fidelity_from_counts(pairs, SIGMA)
    with pytest.raises(ValueError, match="no sum of the effects in counts is the identity"):
        pu.fidelity_from_counts(pairs[:1], PHASED)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([(np.diag([1, -1]), 5)], r"counts\[0\]\[0\] is no effect"),
        ([(np.ones((2, 2)) * [1, 0], 5)], "is no effect"),
        ([([1, 0], 5), ([1, 1], 5)], "kets of different norms"),
        ([(np.eye(3), 5)], "square matrix on qubits"),
        ([(np.eye(2), 5), (np.eye(4), 5)], r"dimensions \[2, 4\]"),
        ([(np.eye(2), 0)], "no shots"),
        ([(np.eye(2), 0.5), (np.eye(2), 0.5)], "holds probabilities"),
        ([(np.ones(64), 5)], "limit is 5 qubits"),
        ({"H" * 6: 5}, "limit is 5 qubits"),
        ({"H": 5, "HV": 4}, r"keys for \[1, 2\] photons"),
        ({"H": 0, "V": 0, "D": 0}, "no shots"),
        ({"H": 5, "V": None}, "null or NaN"),
    ],
)
def test_refusals(counts, message):
    with pytest.raises(ValueError, match=message):
        pu.fidelity_from_counts(counts, [1, 0])


def test_a_brightness_of_zero():
    with pytest.raises(ValueError, match="too few shots to tell the brightness"):
        pu.fidelity_from_counts({"H": 0, "V": 0, "D": 3, "R": 2}, [1, 0])


def test_effects_are_no_sample():
    with pytest.raises(ValueError, match="sampled is for Pauli bases"):
        pu.fidelity_from_counts({"H": 5, "V": 5, "D": 5}, [1, 0], sampled=True)
