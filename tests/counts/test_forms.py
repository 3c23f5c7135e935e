"""Counts as laboratories keep them. Each form gives the same numbers, or is refused if in doubt."""

import csv
import io
import json
from collections import Counter

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

pd = pytest.importorskip("pandas")

SIGMA = ref.density(np.random.default_rng(1), 4)
COUNTS = lab.counts_of(0.7 * SIGMA + 0.3 * np.diag([1, 0, 0, 0]), 500, np.random.default_rng(3))
LONG = [(basis, bits, count) for basis, row in COUNTS.items() for bits, count in row.items()]
SHOTS = [(basis, bits) for basis, bits, count in LONG for _ in range(count)]
NAMES = ["basis", "outcome", "count"]
BITS = ["00", "01", "10", "11"]


def numbers(counts, target=SIGMA, **options):
    found = pu.fidelity_from_counts(counts, target, **options)
    return [found.fidelity, found.lower, found.upper, found.shots]


def rewritten(basis=str, outcome=str, count=int):
    return {basis(b): {outcome(o): count(n) for o, n in row.items()} for b, row in COUNTS.items()}


def as_shots(shot=str, row=list):
    return {basis: row([*map(shot, Counter(own).elements())]) for basis, own in COUNTS.items()}


def digits(bits):
    return tuple(map(int, bits))


def text(lines):
    return "\n".join(",".join(map(str, line)) for line in lines)


def from_file(lines, **options):
    return pd.read_csv(io.StringIO(text(lines)), **options)


def wide(totals=False):
    lines = [[basis, *row.values(), *[500] * totals] for basis, row in COUNTS.items()]
    sums = ["Total", *np.sum([line[1:] for line in lines], 0)]
    return [["setting", *BITS, *["total"] * totals], *lines, *[sums] * totals]


def by_photon():
    letters = {"Z": "HV", "X": "DA", "Y": "RL"}
    return {letters[b[0]][int(o[0])] + letters[b[1]][int(o[1])]: n for b, o, n in LONG}


FORMS = {
    "lower case": lambda: rewritten(basis=str.lower),
    "spaces": lambda: rewritten(" ".join, " ".join),
    "tuples": lambda: rewritten(tuple, digits),
    "kets": lambda: rewritten(outcome="|{}⟩".format),
    "signs": lambda: rewritten(outcome=lambda bits: bits.replace("0", "+").replace("1", "-")),
    "integers": lambda: rewritten(outcome=lambda bits: np.int64(int(bits, 2))),
    "JSON": lambda: json.loads(json.dumps(rewritten(str, lambda bits: int(bits, 2), float))),
    "lists": lambda: {basis: list(row.values()) for basis, row in COUNTS.items()},
    "in another order": lambda: dict(reversed(COUNTS.items())),
    "in two parts": lambda: (
        rewritten(count=lambda n: n - 5) | rewritten(str.lower, str, lambda _: 5)
    ),
    "with totals": lambda: {b: row | {"shots": 500} for b, row in COUNTS.items()} | {"sum": 4500},
    "pairs": lambda: list(COUNTS.items()),
    "keyed by both": lambda: {(basis, bits): count for basis, bits, count in LONG},
    "a column a basis": lambda: pd.DataFrame(COUNTS),
    "the same from a file": lambda: from_file(zip(*wide(True), strict=True)),
    "the same by numbers": lambda: pd.DataFrame(COUNTS).reset_index(drop=True),
    "the same by tuples": lambda: pd.DataFrame(rewritten(outcome=digits)),
    "the same as text": lambda: from_file(
        [list(COUNTS), *zip(*(r[1:] for r in wide()[1:]), strict=True)], dtype=str
    ),
    "a cross table": lambda: pd.crosstab(*np.array(SHOTS).T[::-1], margins=True),
    "nested records": lambda: [{"basis": b, "shots": 500, "result": r} for b, r in COUNTS.items()],
    "records of lists": lambda: [{"basis": list(b), "bits": list(o), "n": n} for b, o, n in LONG],
    "a row a basis": lambda: pd.DataFrame(COUNTS).T,
    "rows from a file": lambda: from_file(wide()),
    "rows with totals": lambda: from_file(wide(True), index_col=0),
    "rows with one total": lambda: [*wide(), [*wide(True)[-1][:2], "", "", ""]],
    "rows without a header": lambda: from_file(wide()[1:], header=None),
    "rows as text": lambda: csv.reader(io.StringIO(text(wide(True)))),
    "rows as text without a header": lambda: csv.reader(io.StringIO(text(wide()[1:]))),
    "long": lambda: LONG,
    "long as an array": lambda: np.array(LONG),
    "long from a file": lambda: from_file([NAMES, *LONG]),
    "long without a header": lambda: from_file(LONG, header=None),
    "the same by its index": lambda: from_file(LONG, header=None, index_col=0),
    "long with blanks": lambda: from_file([NAMES, *LONG[:5], ["", "", ""], *LONG[5:]]),
    "long with a total": lambda: from_file([NAMES, *LONG, ["Total", "", 4500]], dtype=str),
    "long with its shots": lambda: from_file([[*NAMES, "shots"], *((*own, 500) for own in LONG)]),
    "long with an index": lambda: from_file([["", *NAMES], *([k, *r] for k, r in enumerate(LONG))]),
    "long and turned": lambda: pd.DataFrame(LONG, columns=["Basis", "bits", "N"]).iloc[::-1, ::-1],
    "grouped": lambda: pd.DataFrame(LONG, columns=NAMES).groupby(NAMES[:2])["count"].sum(),
    "records": lambda: csv.DictReader(io.StringIO(text([NAMES, *LONG]))),
    "a line a shot": lambda: [NAMES[:2], *SHOTS],
    "memory": as_shots,
    "shots as numbers": lambda: as_shots(lambda bits: int(bits, 2)),
    "samples": lambda: as_shots(digits, np.array),
    "samples of signs": lambda: as_shots(digits, lambda rows: 1 - 2.0 * np.array(rows)),
    "a column of shots": lambda: pd.DataFrame(as_shots()),
    "photons": by_photon,
    "photons in a table": lambda: [
        ["A", "B", "coincidences"],
        *((*k, n) for k, n in by_photon().items()),
    ],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(form):
    assert_allclose(numbers(form()), numbers(COUNTS))


def test_two_counts_for_each_basis_of_one_qubit():
    lines = [("X", 820, 180), ("Y", 500, 500), ("Z", 700, 300)]
    assert_allclose(numbers(lines, [1, 0])[0], 0.7)
    assert_allclose(numbers([("Z", 0, 700), ("Z", 1, 300)], [1, 0])[0], 0.7)
    assert numbers(pd.DataFrame([[0, 1000]], ["Z"]), [0, 1])[0] == 1
    with pytest.raises(ValueError, match="two counts in each line, or an outcome"):
        numbers([("Z", 0, 1000)], [0, 1])


@pytest.mark.parametrize("key", ["letters", "JSON", "operators", "words"])
@pytest.mark.parametrize("measurement", [qml.counts, qml.sample])
def test_the_eigenvalues_of_pauli_words(measurement, key):
    """F = (1 + ⟨XI⟩ + ⟨IZ⟩ + ⟨XZ⟩) / 4, and no word is guessed from another's sign."""
    words = {"XI": qml.X(0), "IZ": qml.Z(1), "XZ": qml.Z(1) @ qml.X(0)}

    @qml.qnode(qml.device("default.qubit", seed=1), shots=4000)
    def measured(word):
        qml.RY(1.0, 0), qml.RX(0.8, 1)
        return measurement(word), qml.expval(word)

    found = {letters: measured(word) for letters, word in words.items()}
    keys = {"operators": words, "words": {k: next(iter(w.pauli_rep)) for k, w in words.items()}}
    counts = {keys.get(key, {}).get(letters, letters): own[0] for letters, own in found.items()}
    if key == "JSON":
        counts = json.loads(json.dumps(counts, default=lambda array: array.tolist()))
    wanted = (1 + sum(mean for _, mean in found.values())) / 4
    assert_allclose(numbers(counts, [qml.H(0), qml.I(1)])[0], wanted)


def test_a_parity_tells_nothing_of_its_parts():
    with pytest.raises(ValueError, match="no shot in counts measures: IZ, ZI"):
        numbers({"ZZ": {1: 90, -1: 10}}, [1, 0, 0, 0])
    counts = {"ZZ": {1: 900, -1: 100}, "ZX": {"00": 500, "01": 500}, "IZ": {"+1": 900, "-1": 100}}
    assert_allclose(numbers(counts, [1, 0, 0, 0])[0], 0.9)


def test_an_eigenvalue_of_one_alone_and_observables_on_other_wires():
    assert numbers({"Z": {1.0: 1000}}, [1, 0])[0] == numbers({"Z": {1: 1000}}, [0, 1])[0] == 1
    assert numbers({qml.Z(3): {1: 1000}}, qml.I(3))[0] == 1


def test_one_basis_may_show_the_convention_of_another():
    signs = {"Z": np.ones((100, 1)), "X": np.tile([[1.0], [-1.0]], (50, 1))}
    texts = {"Z": ["1000", "0"], "X": np.array(["512.0", "488"], dtype=object)}
    assert numbers(signs, [1, 0])[0] == numbers(texts, [1, 0])[0] == 1


def test_outcomes_may_leave_out_the_qubits_that_were_not_measured():
    counts = {"ZI": {"0": 100, "1": 900}, "IZ": {"0": 1000}, "ZZ": {"00": 100, "10": 900}}
    assert_allclose(numbers(counts, [0, 0, 1, 0])[0], 0.9)
    numbered = {"ZI": {0: 100, 2: 900}, "IZ": {0: 1000}, "ZZ": {0: 100, 2: 900}}
    assert_allclose(numbers(numbered, [0, 0, 1, 0])[0], 0.9)


def test_short_lists_that_can_only_be_counts_or_only_shots(rng):
    ket = np.eye(32)[0]
    table = lab.probabilities(0.5 * ref.projector(ket) + np.eye(32) / 64)
    for shots in 10, rng.integers(8, 12, 243):  # equal sums, and no qubit that reads 1
        rows = lab.rows_of(table, shots, rng)
        assert numbers(rows, ket)[3] == np.sum(list(rows.values()))
    assert numbers({"Z": [1, -1]}, [1, 0])[3] == 2


def results_of_qiskit():
    qiskit, aer = pytest.importorskip("qiskit"), pytest.importorskip("qiskit_aer")
    circuit = qiskit.QuantumCircuit(2)
    circuit.x(0), circuit.measure_all()
    whole = (
        pytest.importorskip("qiskit.primitives")
        .StatevectorSampler()
        .run([circuit], shots=50)
        .result()
    )
    run = aer.AerSimulator().run(circuit, shots=50, memory=True).result()
    return whole, whole[0], whole[0].data, whole[0].data.meas, run, run.get_counts()


def test_the_results_of_qiskit():
    for result in results_of_qiskit():
        assert numbers({"ZZ": result}, [qml.X(0), qml.I(1)], order="qiskit")[::3] == [1, 50]
        with pytest.raises(ValueError, match="counts comes from Qiskit"):
            numbers({"ZZ": result}, [qml.X(0), qml.I(1)])
    bits = results_of_qiskit()[3]
    with pytest.raises(ValueError, match="holds 2 sets of parameters"):
        numbers({"ZZ": bits.reshape(2, 25)}, order="qiskit")


def test_the_results_of_cirq():
    cirq = pytest.importorskip("cirq")
    a, b = cirq.LineQubit.range(2)
    joint, apart = (
        cirq.Simulator().run(cirq.Circuit(cirq.X(a), measurements), repetitions=50)
        for measurements in (cirq.measure(a, b), cirq.measure_each(a, b))
    )
    assert numbers({"ZZ": joint}, [0, 0, 1, 0])[::3] == [1, 50]
    with pytest.raises(ValueError, match="2 keys of measurement.*np.hstack"):
        numbers({"ZZ": apart})


def test_the_results_of_braket():
    circuits, devices = map(pytest.importorskip, ["braket.circuits", "braket.devices"])
    for order in [0, 1], [1, 0]:
        circuit = circuits.Circuit().x(0).i(1).measure(order)
        result = devices.LocalSimulator().run(circuit, shots=50).result()
        assert numbers({"ZZ": result}, [0, 0, 1, 0])[::3] == [1, 50]


PARITIES = {word: {"0": 700, "1": 300} for word in ("XI", "IZ", "XZ")}


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (PARITIES, "too small to show.*parity"),
        ({word: {0: 700, 1: 300} for word in ("XX", "YY", "ZZ")}, "too small to show"),
        ({"XI": {0: 7, 1: 3}, "XZ": {0: 7, 3: 3}}, "too small to show"),
        ({"XZ": {"0": 7, "1": 3}, "ZZ": {"01": 4}}, "has the outcome '0'.*parity"),
        ({"Z" * 70: {2.0**60: 5}}, "has the outcome 1.15"),  # a float has lost its last bits
        ({"XZ": [0, 1, 1, 0, 1]}, "too small to show"),
        ({"ZZ": [0, 3, 3, 0], "XX": [3, 0, 0, 0]}, "counts of the 4 outcomes, or single shots"),
        (COUNTS | {"ZZ": {"00": None, "11": 4}}, r"counts\['ZZ'\] has a count that is blank"),
        (COUNTS | {"ZZ": {"00": float("nan")}}, "null or NaN"),
        ({"ZZ": [50, None, 3, 9]}, "null or NaN"),
        ([{"basis": "Z", "0": 900, "1": None}], "null or NaN"),
        ([("Z", 900, None)], "null or NaN"),
        ({"ZZ": ["11", "10", "11", "11"]}, "counts of the 4 outcomes, or single shots"),
        ({"ZZ": [3, 1, 2], "XX": [3, 1, 1, 1]}, "counts of the 4 outcomes, or single shots"),
        ({"ZX": np.ones((9, 2))}, "the bit 1 or the eigenvalue"),
        (
            [["basis", "shot", "outcome"], *((b, k, o) for k, (b, o) in enumerate(SHOTS[:9]))],
            "has the columns",
        ),
        (pd.DataFrame(np.eye(2, dtype=int)).assign(basis="ZZ"), "a line for each shot"),
        ([*LONG, ("ZZ", "00", "")], "null or NaN"),
        ({"ZZ": {"00": "1,200"}}, "one plain number an outcome"),
        ({"ZZ": {1: 5, -1: 3}, "XX": {0: 4}}, "eigenvalues, and also the outcome 0"),
        ({"Z": {1: 5, -1: 3}, "0": {"+": 9}, "1": {"-": 9}}, "has the outcome"),
        ({"ZZ": {1: 5, -1: 3}, "00": {"00": 9}, "11": {"11": 9}}, "each qubit's own bit"),
        ({qml.Z(0) @ qml.Z(1): {"01": 5}}, "holds eigenvalues"),
        ({2 * qml.Z(0): {2.0: 5}}, "no coefficient"),
        ({qml.Z("a") @ qml.Z("b"): {1.0: 5}}, "have no order"),
        ({"ZZ": [[0, 50], [3, 40]]}, "a bit for each shot and qubit"),
        (COUNTS | {"ZZ": COUNTS["ZZ"] | {"total": 501}}, "ZZ sum to 500.*given as 501"),
        ([*LONG, ("total", None, 4000)], "sum to 4,500.*given as 4,000"),
        ([("XX", "00", 5), (None, "11", 3), (None, "01", 2)], "lines without a basis"),
        ([[*NAMES, "state"], *((*line, "bell") for line in LONG)], "has the columns"),
        ([["basis", "left", "right"], *LONG], "has the columns"),
        ([["input", *NAMES], *(("XX", *line) for line in LONG)], "has bases in the columns"),
        ([["Counts of Monday"], NAMES, *LONG], "Drop any title"),
        (pd.DataFrame(COUNTS).assign(notes="good"), "and also.*notes"),
        (pd.DataFrame({"a": [1], "b": [2]}), "names no basis"),
        (from_file([NAMES, ["Z", 1, 9], ["", "", ""], ["X", 1, 9]]), "a bit or an eigenvalue"),
        ("counts.csv", "Read the file first"),
        (text([NAMES, *LONG]).splitlines(), "into cells with csv.reader"),
        ({"HH": 50, "HP": 20}, "also the key 'HP'.*known as P and M"),
    ],
)
def test_what_is_in_doubt_is_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        numbers(counts)


def test_a_frame_of_single_shots_for_each_basis():
    assert numbers(as_shots(digits, pd.DataFrame)) == numbers(COUNTS)


def test_a_grid_of_photons_is_read_once_it_is_stacked(rng):
    counts = lab.photon_counts(SIGMA, lab.ALL_PROJECTORS, 1000, rng)
    grid = pd.DataFrame({b: {a: counts[a + b] for a in "HVDARL"} for b in "HVDARL"})
    with pytest.raises(ValueError, match="DataFrame.stack"):
        numbers(grid)
    assert numbers(grid.stack()) == numbers(counts)


def test_observables_have_no_other_order():
    with pytest.raises(ValueError, match="name their wires"):
        numbers({qml.Z(0) @ qml.X(1): {1: 5}}, order="qiskit")
