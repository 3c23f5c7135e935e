"""Pauli counts from devices, and training on the witness that they give."""

import json

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.counts import plans
from pl_uhlmann.services.plugins import ShotLimits


def prepare(noisy=True):
    qml.Rot(0.3, 1.0, 0.5, "a")
    qml.CNOT(["a", "other"])
    qml.RX(0.9, "b")
    qml.CRY(0.7, ["other", "b"])
    if noisy:
        qml.AmplitudeDamping(0.2, "a")


def state_of(circuit, wires):
    tape = qml.tape.make_qscript(circuit)().copy(measurements=[qml.density_matrix(wires)])
    return qml.execute([tape], qml.device("default.mixed"))[0]


def shares(counts):
    rows = np.array([[row.get(f"{k:02b}", 0) for k in range(4)] for row in counts.values()])
    return rows / rows.sum(1, keepdims=True)


@pytest.mark.parametrize(
    "device", ["uhlmann.qubit", "uhlmann.mixed", "default.mixed", "lightning.qubit", "qiskit.aer"]
)
def test_the_counts_follow_borns_rule(device):
    def circuit():
        prepare(noisy=device not in ("lightning.qubit", "qiskit.aer"))

    pytest.importorskip("pennylane_qiskit") if "aer" in device else None
    counts = pu.measure_paulis(circuit, ["b", "a"], shots=36_005, device=device, seed=1)
    assert list(counts) == lab.bases(2) and json.loads(json.dumps(counts)) == counts
    assert {sum(row.values()) for row in counts.values()} == {4000}
    assert_allclose(shares(counts), lab.probabilities(state_of(circuit, ["b", "a"])), atol=0.03)


def test_many_other_wires_a_reset_and_trainable_numbers():
    def circuit():
        qml.RY(qml.numpy.array(1.0), 0)
        for wire in range(15):
            qml.CNOT([wire, wire + 1])
        qml.BitFlip(0.0, 3)
        qml.measure(15, reset=True)

    counts = pu.measure_paulis(circuit, [0, 15], shots=90_000, seed=1)
    wanted = np.diag([np.cos(0.5) ** 2, 0, np.sin(0.5) ** 2, 0])
    assert_allclose(shares(counts), lab.probabilities(wanted), atol=0.02)


def test_a_devices_noise_sees_the_users_own_gates():
    model = qml.NoiseModel({qml.noise.op_eq(qml.Rot): qml.noise.partial_wires(qml.BitFlip, 1.0)})
    device = qml.add_noise(qml.device("default.mixed"), model)
    assert pu.measure_paulis(qml.Rot(0, 0, 0, 0), 0, shots=30, device=device)["Z"] == {"1": 10}


def test_a_noisy_circuit_of_cirq():
    cirq = pytest.importorskip("cirq")
    circuit = cirq.Circuit(cirq.bit_flip(1.0)(cirq.LineQubit(0)))
    assert pu.measure_paulis(circuit, 0, shots=30, device="default.mixed")["Z"] == {"1": 10}


def test_a_checkpoint_replays_and_knows_its_circuit(tmp_path):
    device = qml.device("default.mixed")
    options = {"shots": 1100, "device": device, "calibrate": True, "checkpoint": tmp_path / "run"}
    first = pu.measure_paulis(prepare, ["a", "b"], **options)
    assert first["00"] == {"00": 100} and first["11"] == {"11": 100}
    lines = (tmp_path / "run").read_text().splitlines(keepends=True)
    (tmp_path / "run").write_text("".join(lines[:-2]))
    with qml.Tracker(device) as tracker:
        again = pu.measure_paulis(prepare, ["a", "b"], **options)
    assert tracker.totals["shots"] == 100  # half the shots of two keys
    assert sum(again[key] == first[key] for key in first) >= 9
    assert pu.measure_paulis(prepare, ["a", "b"], **options) == again
    with pytest.raises(ValueError, match="on other states"):
        pu.measure_paulis(lambda: prepare(noisy=False), ["a", "b"], **options)


def test_the_tests_of_readout_keep_their_share_of_many_bases():
    circuit = [qml.H(wire) for wire in range(4)]
    counts = pu.measure_paulis(circuit, range(4), shots=4000, calibrate=True)
    assert counts["1111"] == {"1111": 100} and counts["XXXX"] == {"0000": 3800 // 81}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_model_of_an_ibm_processor_measures_the_same_qubits_throughout(monkeypatch):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    jobs, run = [], runtime.SamplerV2.run
    monkeypatch.setattr(
        runtime.SamplerV2, "run", lambda self, pubs, **o: jobs.append(pubs) or run(self, pubs, **o)
    )

    def circuit():  # a triangle, which a line must route
        qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RY(0.5, 1), qml.CNOT([1, 2]), qml.CRX(0.8, [2, 0])

    device = qml.device("qiskit.remote", wires=3, backend=FakeManilaV2())
    counts = pu.measure_paulis(circuit, [2, 0], shots=44_000, device=device, calibrate=True)
    (circuits,) = jobs
    assert len({tuple(own.layout.final_index_layout()) for own in circuits}) == 1
    assert pu.fidelity_from_counts(counts, state_of(circuit, [2, 0])).fidelity > 0.93


@pytest.mark.parametrize(
    ("circuit", "wires", "options", "message"),
    [
        (prepare, ["a", "b"], {"shots": 8}, "total for all 9 bases"),
        (prepare, "a", {"device": None}, "device is None"),
        (prepare, range(10), {}, "limit is 9 qubits"),
        (prepare, ["a", "a"], {}, "distinct"),
        (prepare, "a", {"calibrate": "yes"}, "True or False"),
        (qml.BitFlip(0.1, 0), 0, {"device": "qiskit.aer"}, "holds BitFlip.*noise_model"),
        (np.eye(2) / 2, 0, {}, "qml.QubitDensityMatrix"),
        (qml.RX(np.ones(2), 0), 0, {}, "There is a batch in"),
        (lambda: (qml.H(0), qml.probs(0)), 0, {}, "measurement"),
    ],
)
def test_refusals(circuit, wires, options, message):
    with pytest.raises(ValueError, match=message):
        pu.measure_paulis(circuit, wires, **{"shots": 900, **options})


def test_a_mistyped_wire_warns():
    with pytest.warns(UserWarning, match=r"wires has \['0'\], which no state touches"):
        pu.measure_paulis(qml.H(0), ["0"], shots=3)


def test_shifts_of_the_witness_give_the_gradient_of_the_fidelity():
    def circuit(x):
        qml.RY(x[0], 0), qml.CNOT([0, 1]), qml.RX(x[1], 0), qml.DepolarizingChannel(0.1, 0)

    x, target = qml.numpy.array([1.0, 0.7]), np.array([[0.6, 0.2j], [-0.2j, 0.4]])
    counts = pu.measure_paulis(lambda: circuit(x), [0], shots=3 * 10**6, seed=1)
    witness = pu.fidelity_from_counts(counts, target).witness

    @qml.qnode(qml.device("default.mixed", seed=1), shots=10**5, diff_method="parameter-shift")
    def mean(x):
        circuit(x)
        return qml.expval(witness)

    def exact(x):
        return ref.density_fidelity(state_of(lambda: circuit(x), [0]), target)

    wanted = [ref.finite_difference(lambda t, u=u: exact(x + t * u), 0.0) for u in np.eye(2)]
    assert_allclose(qml.grad(mean)(x), wanted, atol=0.01)


class Drifting(qml.devices.DefaultMixed):
    """Flips wire 0 with a chance that grows steadily with the shots run, and lists those."""

    def __init__(self, total):
        super().__init__(seed=1)
        self.total, self.ran = total, []

    def execute(self, circuits, execution_config=None):
        drifted = []
        for tape in circuits:
            chance = 0.3 * (sum(self.ran) + tape.shots.total_shots / 2) / self.total
            drifted.append(tape.copy(operations=[*tape.operations, qml.BitFlip(chance, 0)]))
            self.ran.append(tape.shots.total_shots)
        return super().execute(drifted, execution_config)


@pytest.mark.parametrize(("each", "passes"), [(99, 1), (101, 2), (100_003, 4)])
def test_a_drift_meets_every_basis_and_test_alike(each, passes):
    device = Drifting(5 * each)
    counts = pu.measure_paulis(qml.I(0), 0, shots=5 * each, device=device, calibrate=True)
    assert len(device.ran) == 5 * passes and sum(device.ran) == 5 * each
    assert {sum(row.values()) for row in counts.values()} == {each}
    if passes == 4:  # in turn, these would have met 15%, 21% and 27%
        flips = np.array([counts["Z"]["1"], counts["0"]["1"], counts["1"]["0"]])
        assert_allclose(flips / each, 0.15, atol=0.005)


@pytest.mark.parametrize("lost", [-1, -3])  # the last basis, or the first, whose task failed
def test_a_checkpoint_from_before_the_passes_goes_on_without_them(lost, tmp_path):
    options = {"shots": 3000, "checkpoint": tmp_path / "run"}
    first = pu.measure_paulis(qml.H(0), 0, device="default.mixed", **options)
    lines = (tmp_path / "run").read_text().splitlines(keepends=True)
    del lines[lost]
    (tmp_path / "run").write_text("".join(lines))
    with qml.Tracker(device := qml.device("default.mixed")) as tracker:
        assert pu.measure_paulis(qml.H(0), 0, device=device, **options)["Y"] == first["Y"]
    assert tracker.history["shots"] == [1000]


@pytest.mark.parametrize(("shots", "tasks"), [(100_000, [2500 // 2] * 2), (20_000, [500])])
def test_where_each_circuit_has_a_fee_no_test_is_cut_below_a_thousand_shots(shots, tasks, rng):
    runs = plans.interleaved(plans.every_basis(6, shots, True, 1), ShotLimits(circuits=1), rng)
    assert [count for key, count in runs if key == "000000"] == tasks
    assert len(runs) == 729 + 2 * len(tasks)
