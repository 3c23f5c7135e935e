"""Measuring only what a target needs, and a sample of that where it is too much."""

import itertools
import json
import pickle

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.counts.paulis import PauliCounts
from pl_uhlmann.counts.readout import ReadoutTests
from pl_uhlmann.counts.rows import Row, Rows

pytest.importorskip("stim")


def noisy(ops, qubits, rate):
    return [*ops, *(qml.DepolarizingChannel(rate, wire) for wire in range(qubits))]


def measured(circuit, qubits, target, shots=2000, device="default.clifford", **options):
    options |= {"shots": shots, "device": device, "progress": False, "seed": 1}
    return pu.measure_paulis(circuit, range(qubits), target=target, **options)


def test_a_ghz_state_of_six_qubits_takes_33_bases():
    circuit = lab.ghz_circuit(6)
    counts = measured(noisy(circuit, 6, 0.02), 6, lab.ghz(6), 10_000)
    assert len(counts) == 33 and not counts.sampled
    assert sum(counts["ZZZZZZ"].values()) == 31 * sum(counts["XXXXXX"].values())
    found = pu.fidelity_from_counts(counts, circuit)
    assert (
        found.lower < lab.ghz_fidelity(6, 0.02) < found.upper < found.lower + 0.024
    )  # even shares: 0.034


@pytest.mark.parametrize(
    ("target", "bases"),
    [
        (np.eye(8)[5], 1),
        (np.eye(8)[[1, 2, 4]].sum(0) / 3**0.5, 7),  # ZZZ, and XX or YY beside a Z
        (np.diag([0.6, 0, 0, 0, 0, 0, 0, 0.4]), 9),  # ZZZ, and X or Y on each
        (np.eye(8) / 8, 27),
    ],
)
def test_the_bases_are_enough_for_any_narrow_target(target, bases):
    circuit = noisy([qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RX(2.0, 2)], 3, 0.1)
    counts = measured(circuit, 3, target, 300_000, "uhlmann.mixed")
    rho = qml.device("default.mixed").execute(qml.tape.QuantumScript(circuit, [qml.state()]))
    true = ref.density_fidelity(rho, target if target.ndim == 2 else ref.projector(target))
    assert len(counts) == bases
    found = pu.fidelity_from_counts(counts, target, confidence=0.999)
    assert found.lower < true < found.upper and abs(found.fidelity - true) < 0.015


def test_a_ghz_state_of_100_qubits_on_default_clifford():
    circuit = lab.ghz_circuit(100)
    counts = measured(noisy(circuit, 100, 0.005), 100, circuit, 20_000, calibrate=True)
    assert len(counts) == 82 and sum(counts["0" * 100].values()) == 2000
    found = pu.fidelity_from_counts(pickle.loads(pickle.dumps(counts.copy())), circuit)
    assert found.lower < lab.ghz_fidelity(100, 0.005) < found.upper < found.lower + 0.1
    stored = json.loads(json.dumps(counts))
    assert pu.fidelity_from_counts(stored, circuit, sampled=True).lower == found.lower
    with pytest.raises(pu.TooLargeError, match="limit is 9 qubits.*sampled=True"):
        pu.fidelity_from_counts(stored, circuit)
    with pytest.raises(ValueError, match="no witness past 9 qubits"):
        _ = found.witness


def test_the_interval_of_a_sample_covers_under_errors_of_readout(rng):
    circuit, true = lab.ghz_circuit(30), lab.ghz_fidelity(30, 0.01)
    found = [
        pu.fidelity_from_counts(
            lab.sampled_ghz(30, 0.01, (0.004, 0.02), rng), circuit, sampled=True
        )
        for _ in range(20)
    ]
    assert sum(own.lower < true < own.upper for own in found) >= 18
    assert abs(np.mean([own.fidelity for own in found]) - true) < 0.012


def test_tests_of_readout_that_cannot_show_joint_errors_add_no_bias(rng):
    """The whole word's sign keeps a fiftieth of its size, which 4,000 shots can hardly tell."""
    subsets, gains = np.ones((1, 100), dtype=bool), []
    for _ in range(12):
        bits = [rng.random((2000, 100)) < chance for chance in (0.02, 0.98)]
        tests = ReadoutTests(
            [
                Row(
                    bit * 100,
                    ["".join(own) for own in np.where(read, "1", "0")],
                    np.ones(2000, int),
                )
                for bit, read in zip("01", bits, strict=True)
            ]
        )
        gains.append(tests.gains(subsets, tests.shots)[0] * 0.96**100)
    assert_allclose(gains, 1, atol=0.4)


def test_the_noise_of_short_tests_is_in_the_interval(rng):
    def width(tests):
        counts = lab.sampled_ghz(30, 0, (0.02, 0.02), rng, shots=500, tests=tests)
        found = pu.fidelity_from_counts(counts, lab.ghz_circuit(30), sampled=True)
        return found.fidelity - found.lower

    assert width(1000) > 0.07 > 0.04 > width(50_000)


def test_a_subgroup_that_the_sample_may_have_missed():
    """A state that agrees with |0…0⟩ on all but five qubits has F = 1/32."""
    words = [f"{32 * k + 1:012b}".translate(str.maketrans("01", "IZ")) for k in range(20)]
    counts = {word: {1: 50_000, -1: 50_000} for word in words}
    with pytest.warns(UserWarning, match="not the uniform sample"):
        found = pu.fidelity_from_counts(counts, [qml.I(k) for k in range(12)], sampled=True)
    assert found.upper > 1 / 32


def scrambled(qubits):
    ops = [qml.BasisState(np.arange(qubits) % 2, range(qubits))]
    for wire in range(qubits - 1):
        ops += [qml.RY(np.pi / 2, wire), qml.adjoint(qml.S(wire)), qml.CY([wire, wire + 1])]
    return [*ops, qml.SX(2), qml.ISWAP([0, 5]), qml.PauliRot(np.pi / 2, "XYZX", [3, 1, 6, 2])]


@pytest.mark.parametrize("qubits", [7, 11])
def test_the_signs_of_any_clifford_circuit(qubits):
    """A Pauli error that is no stabilizer makes an orthogonal state."""
    circuit = scrambled(qubits)
    for error, wanted in ([], 1), ([qml.Z(0), qml.X(4)], 0):
        counts = measured([*circuit, *error], qubits, circuit, 40, "lightning.qubit")
        found = pu.fidelity_from_counts(counts, circuit)
        assert counts.sampled and found.lower <= wanted <= found.upper
        assert abs(found.fidelity - wanted) < 0.4 - 0.39 * wanted


def test_a_narrow_sample_of_stabilizers_takes_a_ket_too():
    counts = measured(lab.ghz_circuit(7), 7, lab.ghz_circuit(7), 50)
    found = pu.fidelity_from_counts(counts, lab.ghz(7))
    assert len(counts) == 50 and found.fidelity == 1
    assert_allclose(qml.matrix(found.witness, range(7)), ref.projector(lab.ghz(7)), atol=1e-9)


@pytest.mark.parametrize("qubits", [3, 40])
def test_qiskits_stabilizer_state_on_aer(qubits):
    qiskit, _ = map(pytest.importorskip, ["qiskit", "pennylane_qiskit"])
    theirs, ours = qiskit.QuantumCircuit(qubits), [qml.H(0), qml.S(0), qml.X(1)]
    theirs.h(0), theirs.s(0), theirs.x(1)
    for wire in range(1, qubits - 1):
        theirs.cx(0, wire), ours.append(qml.CNOT([0, wire]))
    target = qiskit.quantum_info.StabilizerState(theirs)
    counts = measured([*ours, qml.I(qubits - 1)], qubits, target, 20, "qiskit.aer")
    assert pu.fidelity_from_counts(counts, target).fidelity == pytest.approx(1)
    assert pu.fidelity_from_counts(counts, theirs).fidelity == pytest.approx(1)
    with pytest.raises(ValueError, match="in doubt"):
        pu.fidelity_from_counts(dict(counts), target, sampled=counts.sampled)


def test_aer_sees_a_clifford_circuit_where_a_vector_would_still_fit(monkeypatch):
    aer, _ = map(pytest.importorskip, ["qiskit_aer", "pennylane_qiskit"])
    methods, run = set(), aer.AerSimulator.run

    def watched(*arguments, **options):
        methods.add((job := run(*arguments, **options)).result().results[0].metadata["method"])
        return job

    monkeypatch.setattr(aer.AerSimulator, "run", watched)
    measured(lab.ghz_circuit(10), 10, lab.ghz_circuit(10), 20, "qiskit.aer")
    assert methods == {"stabilizer"}


def test_a_sample_of_all_bases_for_any_other_narrow_target(rng):
    ket = ref.density(rng, 16, 1)
    table, runs = lab.probabilities(0.6 * ket + 0.4 * np.eye(16) / 16), []
    for _ in range(25):
        rows = lab.rows_of(table, 2000, rng)
        counts = {basis: rows[basis] for basis in rng.choice(list(rows), 40, replace=False)}
        runs.append(pu.fidelity_from_counts(counts, ket, sampled=True))
    assert sum(own.lower < 0.625 < own.upper for own in runs) >= 23
    assert np.mean([own.upper - own.lower for own in runs]) < 0.5
    assert abs(np.mean([own.fidelity for own in runs]) - 0.625) < 0.02
    with pytest.raises(ValueError, match="no shot in counts measures.*sampled=True"):
        pu.fidelity_from_counts(counts, ket)
    own = measured(qml.QubitDensityMatrix(ket, range(4)), 4, ket, 60, "uhlmann.mixed")
    assert own.sampled and len(own) == 60 and pu.fidelity_from_counts(own, ket).upper == 1


def test_more_shots_of_the_same_sample_do_not_hide_the_luck_of_its_draw():
    """Each batch holds one whole basis, and one basis weighs as much however many shots it has."""
    bases, sampled = lab.bases(3)[3:23], []
    for shots in 100, 10**6:
        rows = Rows([Row(basis, ["000"], np.array([shots])) for basis in bases], [])
        sampled.append(PauliCounts.of_rows(rows, sampled=True))
        means = sampled[-1].batches(np.random.default_rng(0))
        assert np.count_nonzero(means, axis=1).tolist() == [8] * 20
    few, many = (counts.leverage(np.ones(64)) for counts in sampled)
    assert many == pytest.approx(few) and few > 1


def test_the_identity_counts_once_in_a_sample_of_stabilizers():
    """The maximally mixed state has F = 1/32, all of it from the identity."""
    words = map("".join, itertools.product("IZ", repeat=5))
    counts = {word: {1: 500, -1: 500} for word in words} | {"IIIII": {1: 1000}}
    assert pu.fidelity_from_counts(counts, np.eye(32)[0], sampled=True).fidelity == 1 / 32


def test_a_promise_of_a_sample_is_checked(rng):
    circuit = lab.ghz_circuit(30)
    generators = ["X" * 30, *(("I" * k + "ZZ").ljust(30, "I") for k in range(29))]
    with pytest.warns(UserWarning, match="not the uniform sample.*generators"):
        pu.fidelity_from_counts({word: {1.0: 99} for word in generators}, circuit, sampled=True)
    counts = lab.sampled_ghz(30, 0, (0, 0), rng, tests=0)
    with pytest.raises(ValueError, match="is no stabilizer of target"):
        pu.fidelity_from_counts(counts, [*circuit, qml.H(3)], sampled=True)
    with pytest.raises(ValueError, match="sample of 19 bases"):
        pu.fidelity_from_counts(dict(list(counts.items())[:19]), circuit, sampled=True)
    with pytest.raises(ValueError, match="counts has neither"):
        pu.fidelity_from_counts({"IX": {"00": 5}}, lab.ghz(2), sampled=True)
    chosen = {basis: {"0000": 1} for basis in lab.bases(4)[:27]}
    with pytest.warns(UserWarning, match="qubit 0 has the letter X in 27 of 27"):
        pu.fidelity_from_counts(chosen, np.eye(16) / 16, sampled=True)


def test_a_wide_sample_that_no_state_fits(rng):
    counts, worse = (lab.sampled_ghz(30, 0, (rate, rate), rng) for rate in (0.002, 0.006))
    with pytest.warns(UserWarning, match=r"No state fits.*F = 1\.[12]"):
        tests = {bit * 30: worse[bit * 30] for bit in "01"}
        pu.fidelity_from_counts(counts | tests, lab.ghz_circuit(30), sampled=True)
    circuit = scrambled(11)
    counts = measured(circuit, 11, circuit, 400, "lightning.qubit")
    crossed = {word: {bits[::-1]: n for bits, n in row.items()} for word, row in counts.items()}
    with pytest.warns(UserWarning, match="read in the other direction"):
        pu.fidelity_from_counts(crossed, circuit, sampled=True)


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ([*lab.ghz_circuit(12), qml.T(3)], r"contains T\(3\), which is no Clifford gate"),
        ([*lab.ghz_circuit(12), qml.RZ(np.pi / 2 + 1e-3, 3)], "no Clifford gate"),
        ([*lab.ghz_circuit(12), qml.RZ(np.zeros(2), 3)], "has a batch"),
        ([*lab.ghz_circuit(12), qml.BitFlip(0.1, 3)], "contains the channel BitFlip"),
        (lab.ghz_circuit(13), r"also acts on the wires \[12\]"),
        (lab.ghz(12), "is not given as a circuit"),
        (qml.StatePrep(lab.ghz(12), range(12)), "StatePrep of a whole vector"),
    ],
)
def test_other_wide_targets_are_refused_before_any_shot(target, cause):
    with pytest.raises(pu.TooLargeError, match=f"{cause}.*pure stabilizer state"):
        measured(lab.ghz_circuit(12), 12, target, device="null.qubit")


def test_too_few_shots_for_a_sample():
    with pytest.raises(ValueError, match="a sample of 20 bases.*at least 22"):
        measured(lab.ghz_circuit(12), 12, lab.ghz_circuit(12), 21, calibrate=True)


def test_a_checkpoint_keeps_its_sample_and_knows_its_target(tmp_path):
    circuit = lab.ghz_circuit(12)
    options = {"shots": 60, "device": "lightning.qubit", "checkpoint": tmp_path / "run"}
    first, again = (
        pu.measure_paulis(circuit, range(12), target=circuit, **options) for _ in range(2)
    )
    assert first == again
    with pytest.raises(ValueError, match="from a run with target="):
        pu.measure_paulis(circuit, range(12), target=[*circuit, qml.H(0)], **options)
