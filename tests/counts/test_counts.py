"""A fidelity from counts: its statistics, and the forms in which people keep their data."""

import operator
import pickle

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.counts import inference
from pl_uhlmann.counts.effects import dealt

SIGMA, RHO = (ref.density(np.random.default_rng(seed), 4) for seed in (1, 2))
RHO = 0.7 * SIGMA + 0.3 * RHO
F = ref.density_fidelity(RHO, SIGMA)
COUNTS = lab.counts_of(RHO, 2000, np.random.default_rng(3))
GHZ = np.eye(8)[[0, 7]].sum(0) / 2**0.5
CONFUSION = np.array([[[0.98, 0.02], [0.12, 0.88]], [[0.9, 0.1], [0.03, 0.97]]])


def numbers(counts, target=SIGMA, **options):
    found = pu.fidelity_from_counts(counts, target, **options)
    return np.array([found.fidelity, found.lower, found.upper, found.shots])


def rewritten(basis=str, outcome=str, count=int):
    return {basis(b): {outcome(o): count(n) for o, n in row.items()} for b, row in COUNTS.items()}


def backwards(text):
    return text[::-1]


PAIRS = {
    "thermal": (lab.as_prepared(lab.gibbs(3, 1)), lab.gibbs(3, 1)),
    "equal": (lab.gibbs(3, 1), lab.gibbs(3, 1)),
    "orthogonal": (np.diag([0.5, 0.5, 0, 0]), np.diag([0, 0, 0.3, 0.7])),
    "low rank": (lab.as_prepared(lab.gibbs(3, 1, 2)), lab.gibbs(3, 1, 2)),
    "pure target": (0.9 * ref.projector(GHZ) + np.eye(8) / 80, ref.projector(GHZ)),
    "rare errors": (np.diag([0.998, 0.002]), np.diag([1.0, 0])),
}


@pytest.mark.parametrize("shots", [2, 400])
@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_the_interval_covers_and_the_value_is_near(pair, shots, rng):
    table, true = lab.probabilities(pair[0]), ref.density_fidelity(*pair)
    runs = [numbers(lab.rows_of(table, shots, rng), pair[1]) for _ in range(20)]
    values, lower, upper, _ = np.transpose(runs)
    assert np.sum((lower <= true + 1e-7) & (true - 1e-7 <= upper)) >= 18
    if shots > 2:
        assert abs(values.mean() - true) < 0.012
        assert np.mean(upper - lower) < 0.15


def test_the_value_is_less_the_witnesss_excess(rng):
    """The witness's own reading is 0.02 too high here."""
    rho, sigma = lab.gibbs(3, 0.2), lab.gibbs(3, 0.5)
    values = [numbers(lab.counts_of(rho, 100, rng), sigma)[0] for _ in range(150)]
    assert abs(np.mean(values) - ref.density_fidelity(rho, sigma)) < 0.009


def test_an_eigenvalue_within_its_margin_of_zero_does_not_raise_the_lower_end():
    """Its root would add 0.11 to F, and it may well be shot noise."""
    blocks = np.array([np.diag([0.25, 0.01 + noise]) for noise in (-0.011, 0, 0.011)])
    assert 0.24 < inference._lower_end(blocks, quantile=1, unseen=0) <= 0.25


def test_many_shots_close_in_on_the_fidelity(rng):
    value, lower, upper, shots = numbers(lab.counts_of(RHO, 10**8, rng))
    assert lower < F < upper < lower + 2e-4
    assert_allclose([value, shots], [F, 9 * 10**8], atol=1e-4)


def test_a_higher_confidence_widens_the_interval():
    low, high = (numbers(COUNTS, confidence=level) for level in (0.6, 0.999))
    assert high[1] < low[1] < low[2] < high[2]


def test_a_nearly_pure_state_against_a_target_of_full_rank(rng):
    rho, sigma = 0.99 * lab.gibbs(3, 1, 1) + np.eye(8) / 800, lab.gibbs(3, 0.5)
    values = [numbers(lab.counts_of(rho, 1000, rng), sigma)[0] for _ in range(8)]
    assert abs(np.mean(values) - ref.density_fidelity(rho, sigma)) < 0.03


@pytest.mark.parametrize("rho", [ref.projector([0.6, 0, 0.48j, 0.64]), np.diag([0.7, 0, 0, 0.3])])
def test_a_state_of_low_rank_against_a_target_of_full_rank(rho, rng):
    """The roots of the noise in its empty eigenvalues would add 0.03."""
    values = [numbers(lab.counts_of(rho, 4444, rng), np.eye(4) / 4)[0] for _ in range(30)]
    assert abs(np.mean(values) - ref.density_fidelity(rho, np.eye(4) / 4)) < 0.02


def test_a_small_tail_that_the_target_has_too_is_kept(rng):
    """Its weight is within the noise of 0, and dropping it would give 0.995."""
    rho = np.diag([0.99, 0.01])
    turn = qml.matrix(qml.RY(1.0, 0))
    rho = turn @ rho @ turn.T
    assert np.mean([numbers(lab.counts_of(rho, 300, rng), rho)[0] for _ in range(60)]) > 0.9962


def test_shots_that_do_not_divide_among_the_batches_do_not_widen_the_interval(rng):
    table = lab.probabilities(0.99 * ref.projector(GHZ) + np.eye(8) / 800)
    widths = [
        np.mean([np.diff(numbers(lab.rows_of(table, shots, rng), GHZ)[1:3]) for _ in range(10)])
        for shots in (40, 50, 70)
    ]
    assert widths[0] > widths[1] > widths[2]


def test_one_seed_does_not_split_all_counts_alike(rng):
    """The lead of one half over the other would then bias whatever one chooses for the other."""
    runs = ([rng.multinomial(2000, [0.5, 0.5])] for _ in range(30))
    leads = [
        sum(list(dealt(run, np.random.default_rng(0)))[::2])[0] - run[0][0] / 2 for run in runs
    ]
    assert 7 < np.std(leads) < 16  # √(2000 / 16) = 11


@pytest.mark.parametrize("prepared", [(0, 1, 2, 3), (0, 3)], ids=["all", "two"])
def test_errors_of_readout_that_two_qubits_make_together(prepared, rng):
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    confusion = np.kron(*CONFUSION) @ (0.99 * np.eye(4) + 0.01 * np.eye(4)[::-1])
    table = lab.probabilities(0.92 * ref.projector(bell) + np.eye(4) / 50) @ confusion
    tests = {f"{k:02b}": rng.multinomial(10**7, confusion[k]) for k in prepared}
    assert_allclose(numbers(lab.rows_of(table, 10**7, rng) | tests, bell)[:3], 0.94, atol=2e-3)


def test_tests_of_all_states_undo_an_error_that_only_one_of_them_shows(rng):
    confusion = np.eye(4)
    confusion[1] = 0, 0.8, 0.2, 0
    tests = {f"{k:02b}": rng.multinomial(10**7, confusion[k]) for k in range(4)}
    counts = lab.rows_of(lab.probabilities(RHO) @ confusion, 10**7, rng) | tests
    assert_allclose(numbers(counts)[:3], F, atol=1e-3)


def test_the_witness_lies_above_every_fidelity_and_touches_this_one(rng):
    found = pu.fidelity_from_counts(lab.counts_of(RHO, 10**6, rng), SIGMA)
    matrix = qml.matrix(found.witness, [0, 1])
    assert 0 <= np.trace(RHO @ matrix).real - F < 1e-4
    for other in (ref.density(rng, 4, rank) for rank in (1, 2, 3, 4)):
        assert np.trace(other @ matrix).real >= ref.density_fidelity(other, SIGMA)
    change = ref.density(rng, 4) - RHO
    slope = ref.finite_difference(lambda t: ref.density_fidelity(RHO + t * change, SIGMA), 0.0)
    assert_allclose(np.trace(change @ matrix).real, slope, atol=0.01)
    assert pickle.loads(pickle.dumps(found)).fidelity == found.fidelity
    assert "interval of F" in str(found)


def test_the_witness_takes_one_circuit_a_basis():
    found, device = pu.fidelity_from_counts(COUNTS, SIGMA), qml.device("default.mixed", seed=1)

    @qml.transforms.split_non_commuting
    @qml.qnode(device, shots=20_000)
    def mean():
        qml.QubitDensityMatrix(RHO, [0, 1])
        return qml.expval(found.witness)

    with qml.Tracker(device) as tracker:
        assert abs(mean() - F) < 0.02
    assert tracker.totals["executions"] == 9


def test_unequal_shots_missing_outcomes_and_only_the_bases_needed(rng):
    rho = PAIRS["pure target"][0]
    whole = lab.counts_of(rho, rng.integers(20, 3000, 27), rng)
    counts = {basis: whole[basis] for basis in ("ZZZ", "XXX", "XYY", "YXY", "YYX")}
    value, lower, upper, _ = numbers(counts, GHZ)
    assert lower < 0.9125 < upper and abs(value - 0.9125) < 0.03
    frame = pytest.importorskip("pandas").DataFrame({"ZZ": {"00": 9}, "XX": {"01": 4, "11": 5}})
    assert_allclose(numbers(frame, [1, 0, 0, 0])[[0, 3]], [1, 18])
    del counts["XYY"]
    with pytest.raises(ValueError, match="no shot in counts measures: XYY, with"):
        pu.fidelity_from_counts(counts, GHZ)


def test_a_qubit_marked_i_is_not_read():
    counts = {"ZI": {"01": 900, "11": 100}, "IZ": {"10": 1000}, "ZZ": {"00": 900, "10": 100}}
    assert_allclose(numbers(counts, [1, 0, 0, 0])[0], 0.9)


def test_the_order_of_qubits():
    info = pytest.importorskip("qiskit.quantum_info")
    theirs, target = rewritten(backwards, backwards), info.DensityMatrix(SIGMA).reverse_qargs()
    assert_allclose(numbers(theirs, target, order="qiskit"), numbers(COUNTS))
    assert_allclose(numbers(COUNTS, target, order="pennylane"), numbers(COUNTS))
    with pytest.raises(ValueError, match='target comes from Qiskit.*order="qiskit"'):
        numbers(theirs, target)
    tagged = {b: pytest.importorskip("qiskit.result").Counts(row) for b, row in theirs.items()}
    for counts in tagged, rewritten(backwards, lambda bits: hex(int(bits[::-1], 2))):
        with pytest.raises(ValueError, match="counts comes from Qiskit"):
            numbers(counts)
        with pytest.warns(UserWarning, match="target is a plain array"):
            assert_allclose(numbers(counts, order="qiskit"), numbers(COUNTS))


@pytest.mark.parametrize("order", [None, "qiskit"])
def test_outcomes_that_run_against_their_bases(order):
    with pytest.warns(UserWarning, match="read in the other direction"):
        numbers(rewritten(outcome=backwards), np.eye(4) / 4, order=order)


def test_errors_of_readout_are_undone(rng):
    counts = lab.counts_of(RHO, 10**7, rng, CONFUSION, tests=10**7)
    value, lower, upper, shots = numbers(counts)
    assert lower < F < upper and abs(value - F) < 1e-3 and shots == 11 * 10**7
    assert abs(numbers({key: counts[key] for key in COUNTS})[0] - F) > 5e-3
    del counts["11"]
    with pytest.raises(ValueError, match='both "00" and "11"'):
        numbers(counts)
    with pytest.raises(ValueError, match="too little to calibrate"):
        numbers(counts | {"11": counts["00"]})


@pytest.mark.parametrize("tests", [10, 300])
def test_the_interval_allows_for_short_tests_of_readout(tests, rng):
    rho, confusion = np.diag([0.1, 0.9]), CONFUSION[:1]
    runs = [numbers(lab.counts_of(rho, 10**6, rng, confusion, tests), [0, 1]) for _ in range(30)]
    assert sum(lower <= 0.9 <= upper for _, lower, upper, _ in runs) >= 27


def prepare():
    qml.RY(1.0, 0)
    qml.CNOT([0, 2])
    qml.RX(0.4, 1)
    qml.CRY(0.7, [2, 1])


def state_of(wires):
    tape = qml.tape.make_qscript(prepare)().copy(measurements=[qml.density_matrix(wires)])
    return qml.execute([tape], qml.device("default.qubit"))[0]


def test_pennylanes_own_shadow():
    @qml.qnode(qml.device("default.qubit", seed=1), shots=6000)
    def measured():
        prepare()
        return qml.classical_shadow([1, 0], seed=2)

    bits, recipes = data = measured()
    wanted = numbers(data, state_of([1, 0]))
    assert wanted[0] > 0.97 and wanted[1] > 0.85 and wanted[3] == 6000
    assert_allclose(numbers((bits, recipes), state_of([1, 0])), wanted)
    assert_allclose(numbers(qml.ClassicalShadow(bits, recipes, [1, 0]), prepare), wanted, atol=1e-6)
    with pytest.raises(ValueError, match=r"\(bits, recipes\) in that order"):
        numbers((recipes, bits))


def test_a_shadow_may_miss_bases_by_chance_but_not_by_design(rng):
    ket = np.eye(32)[0]
    table = lab.probabilities(0.8 * ref.projector(ket) + np.eye(32) / 160)
    runs = np.array([numbers(lab.shadow_of(table, 60, rng), ket) for _ in range(10)])
    assert np.all((runs[:, 1] < 0.80625) & (runs[:, 2] > 0.80625))
    with pytest.raises(ValueError, match="no shot in counts measures"):
        numbers((rng.integers(2, size=(500, 2)), np.full((500, 2), 2)))


def test_random_bases_that_miss_words_leave_no_bias(rng):
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    table = lab.probabilities(0.4 * ref.projector(bell) + 0.15 * np.eye(4))
    values = [numbers(lab.shadow_of(table, 6, rng), bell)[0] for _ in range(150)]
    assert abs(np.mean(values) - 0.55) < 0.06  # unseen words taken for 0 would give 0.40


def test_every_kind_of_target(rng):
    counts = lab.counts_of(state_of([0, 1]), 500, rng)
    wanted = numbers(counts, state_of([0, 1]))
    for target in prepare, pu.MixedCopies(prepare), qml.numpy.array(state_of([0, 1])):
        assert_allclose(numbers(counts, target), wanted, atol=1e-6)
    assert_allclose(numbers(counts, state_of([0, 1]).astype(np.complex64)), wanted, atol=1e-3)
    noisy = [qml.BitFlip(0.3, 0), qml.BitFlip(0.1, 1)]
    assert_allclose(numbers(counts, noisy), numbers(counts, np.diag([0.63, 0.07, 0.27, 0.03])))
    chain = pytest.importorskip("quimb.tensor").MPS_computational_state("01")
    assert_allclose(numbers(counts, chain), numbers(counts, [0, 1, 0, 0]))
    with pytest.warns(UserWarning, match="no state touches"):
        numbers(counts, [qml.X("a")])


@pytest.mark.parametrize(
    ("counts", "target", "message"),
    [
        (rewritten(count=lambda n: n / 2000), SIGMA, "probabilities.*Multiply each by the shots"),
        (rewritten(count=lambda n: n + 0.3), SIGMA, "whole numbers.*mitigated"),
        (rewritten(count=lambda n: -n), SIGMA, "at least 0"),
        (rewritten(count=lambda n: n * 10**7), SIGMA, "fewer than 10⁹"),
        (rewritten(outcome=lambda bits: bits + "0"), SIGMA, "An outcome is 2 bits"),
        ({"00": 5, "11": 3}, SIGMA, "no Pauli basis among its keys. Give a dict such as"),
        ({"ZZ": 5}, SIGMA, "must be a dict of counts"),
        ({"ZA": {"00": 1}}, SIGMA, "has the key 'ZA'"),
        (COUNTS | {"X": {"0": 1}}, SIGMA, r"keys for \[1, 2\] qubits"),
        ({}, SIGMA, "no Pauli basis"),
        (SIGMA, SIGMA, "Give a dict such as"),
        ({"ZZ": COUNTS["ZZ"]}, np.eye(4) / 4, "XX, XY.*7 more.*full rank needs every basis"),
        (COUNTS | {"XY": {}}, SIGMA, "measures: XY,"),
        (COUNTS, GHZ, r"shape \(8,\), and counts has 2 qubits"),
        (COUNTS, np.array([SIGMA, RHO]), "one state"),
        (COUNTS, qml.RX(np.ones(3), 0) @ qml.H(1), "There is a batch in"),
        (COUNTS | {"00": {"11": 90}, "11": {"00": 90}}, SIGMA, "tests are not swapped"),
        (COUNTS, COUNTS, "second set of counts"),
        ({"Z" * 10: {0: 1}}, [1], "limit is 9 qubits"),
    ],
)
def test_refusals(counts, target, message):
    with pytest.raises(ValueError, match=message):
        pu.fidelity_from_counts(counts, target)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_qiskit_experiments():
    library, qiskit, aer = map(
        pytest.importorskip, ["qiskit_experiments.library", "qiskit", "qiskit_aer"]
    )
    circuit = qiskit.QuantumCircuit(3, 1)
    circuit.ry(1.0, 0), circuit.cx(0, 2), circuit.rx(0.4, 1), circuit.cry(0.7, 2, 1)
    noise = aer.noise.NoiseModel()
    for qubit, confusion in zip((0, 1), CONFUSION, strict=True):
        noise.add_readout_error(confusion, [qubit])

    def run(kind, noise=None, **options):
        experiment, backend = kind(circuit, **options), aer.AerSimulator(noise_model=noise)
        return experiment.run(backend, None, shots=4000, seed_simulator=1).block_for_results()

    data = run(library.StateTomography, measurement_indices=[1, 0])
    state = qiskit.quantum_info.DensityMatrix(state_of([0, 1]))  # whose qubit 0 is wire 1
    assert numbers(data, state)[0] > 0.99
    assert_allclose(numbers(data, circuit), numbers(data, state), atol=1e-6)
    with pytest.warns(UserWarning, match="target is a plain array"):
        assert numbers(data, state.data)[2] < 0.9
    assert numbers(run(library.StateTomography, noise), circuit)[2] < 0.9
    value, lower, _, shots = numbers(run(library.MitigatedStateTomography, noise), circuit)
    assert value > 0.98 and lower > 0.95 and shots == 29 * 4000
    mitigated = run(library.MitigatedStateTomography, noise, measurement_indices=[1, 0])
    assert numbers(mitigated, circuit)[0] > 0.98
    rebuilt = type(data)()
    rebuilt.add_data(data.data())
    assert_allclose(numbers(rebuilt, state), numbers(data, state))
    with pytest.raises(ValueError, match="no longer says which"):
        numbers(rebuilt, circuit)
    rebuilt = type(data)(experiment=data.experiment)
    rebuilt.add_data(data.data())
    assert_allclose(numbers(rebuilt, circuit), numbers(data, circuit))
    mitigator = pytest.importorskip("qiskit_experiments.data_processing").LocalReadoutMitigator
    basis = library.tomography.basis.PauliMeasurementBasis(mitigator([CONFUSION[0].T] * 3))
    with pytest.raises(ValueError, match="with a mitigator.*MitigatedStateTomography"):
        numbers(run(library.StateTomography, measurement_basis=basis), circuit)
    with pytest.raises(ValueError, match="conditional_circuit_clbits"):
        numbers(run(library.StateTomography, conditional_circuit_clbits=True), circuit)


def test_a_shadow_of_chosen_bases_is_not_scaled_as_a_random_one(rng):
    """0.6 of a Bell state and 0.4 of noise, in XX, YY and ZZ alone: F = 0.7."""
    recipes = np.repeat([[0, 0], [1, 1], [2, 2]], 3000, 0)
    first = rng.integers(2, size=9000)
    second = first ^ (rng.random(9000) < 0.2) ^ (recipes[:, 0] == 1)
    bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    found = pu.fidelity_from_counts((np.stack([first, second], 1), recipes), bell)
    assert 0.67 < found.lower < 0.7 < found.upper < 0.73


ONE_ZERO = np.tile([1, 0], (500, 1)), np.full((500, 2), 2)
"""A shadow of |10⟩, all in ZZ."""


def test_wires_that_only_partly_match_the_targets_are_refused():
    shadow = qml.ClassicalShadow(*ONE_ZERO, [1, 2])
    with pytest.raises(ValueError, match="unclear which wires"):
        pu.fidelity_from_counts(shadow, [qml.H(0), qml.X(1)])
    assert pu.fidelity_from_counts(shadow, [qml.H(0), qml.X(1), qml.I(2)]).lower > 0.98
    elsewhere = qml.ClassicalShadow(*ONE_ZERO, ["a", "b"])
    assert pu.fidelity_from_counts(elsewhere, [qml.X(0), qml.I(1)]).lower > 0.98


@pytest.mark.parametrize("wires", [[1, 2], [1, 0]])
def test_a_circuit_agrees_with_its_own_counts_on_any_wires(wires):
    circuit = [qml.RY(2, 0), qml.RY(0.7, 1), qml.CNOT([1, 2])]
    found = pu.fidelity_from_counts(
        pu.measure_paulis(circuit, wires, shots=90_000, seed=1), circuit
    )
    assert found.lower > 0.9
    tape = qml.tape.QuantumScript(
        circuit, [qml.expval(qml.map_wires(found.witness, dict(enumerate(wires))))]
    )
    assert 1 - 1e-9 <= qml.device("default.qubit").execute(tape) < 1.1


def test_a_shadow_in_qiskits_order():
    for shadow in ONE_ZERO, qml.ClassicalShadow(*ONE_ZERO):
        assert pu.fidelity_from_counts(shadow, [qml.I(0), qml.X(1)], order="qiskit").lower > 0.98
    target = pytest.importorskip("qiskit.quantum_info").Statevector.from_label("10")
    with pytest.raises(ValueError, match="in doubt"):
        pu.fidelity_from_counts(ONE_ZERO, target)


def test_bits_that_a_file_turned_into_numbers():
    assert_allclose(numbers(rewritten(outcome=int), SIGMA), numbers(rewritten(), SIGMA))
    assert pu.fidelity_from_counts(
        {"ZZ": {10: 900, 11: 60, 0: 40}}, np.eye(4)[2]
    ).fidelity == pytest.approx(0.9)
    with pytest.raises(ValueError, match="lost their leading zeros"):
        pu.fidelity_from_counts({"ZZZZ": {10: 900, 11: 60, 0: 40}}, np.eye(16)[2])


def test_counts_keep_their_wires_when_copied_or_joined():
    circuit, tests = [qml.X(0), qml.H(1)], {"00": {"00": 9000}, "11": {"11": 9000}}
    counts = pu.measure_paulis(circuit, [1, 0], shots=9000, seed=1)
    for own in counts.copy(), counts | tests, tests | counts:
        assert pu.fidelity_from_counts(own, circuit).lower > 0.9
    assert set(counts | tests) == {*counts, *tests} != set(counts)


@pytest.mark.parametrize("join", [operator.or_, operator.ior, lambda a, b: a.update(b)])
def test_counts_of_other_wires_are_not_joined(join):
    first, again, turned = (
        pu.measure_paulis([qml.X(2), qml.H(3)], wires, shots=900, seed=1)
        for wires in ([2, 3], [2, 3], [3, 2])
    )
    join(first, again)
    with pytest.raises(ValueError, match=r"wires \[2, 3\] cannot be joined with .* \[3, 2\]"):
        join(first, turned)
    assert first["ZX"] == {"10": 100}


def test_no_value_is_below_what_any_state_has():
    """These means are a little outside the Bloch ball, and a pure state has F = 1/2."""
    found = pu.fidelity_from_counts({basis: [85, 15] for basis in "XYZ"}, np.eye(2) / 2)
    assert_allclose([found.lower, found.fidelity], 0.5)
