"""The rules of real services, on stand-ins in this process. Nothing here contacts a service."""

from collections import Counter

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu

TARGET = np.diag([0.7, 0.3])


def body(x):
    qml.RY(x, 0)
    qml.CNOT([0, 1])


def degree_one(x):
    body(x)
    return pu.fidelity(TARGET, [0], [1], degree=1)


def at_degree_one(x):
    """The polynomial is x itself, so the amplitude is Σ s²."""
    return (0.7 * np.cos(x / 2) ** 2 + 0.3 * np.sin(x / 2) ** 2) ** 2


def test_a_plain_qnode_runs_on_a_qpu_with_its_shots_split(qpu):
    device, service = qpu(4)
    with qml.Tracker(device) as tracker:
        value = qml.QNode(degree_one, device, shots=2403)(0.8)
    assert abs(value - at_degree_one(0.8)) < 0.05
    assert service.returned == tracker.totals["shots"] == 2403
    assert service.tasks == (2 if qpu.program_sets else 5)


def test_few_shots_are_padded_and_the_extra_ones_dropped(qpu):
    device, service = qpu(4)
    value = qml.QNode(degree_one, device, shots=7)(0.8)
    assert [shots for _, shots in service.ran] == [10]
    assert np.isclose(7 * value, round(7 * value))


def test_gradients_batches_and_other_measurements_on_a_qpu(qpu):
    device, _ = qpu(4, shots=(10, 4000), total=8000)
    circuit = qml.QNode(degree_one, device, shots=4000)
    slope = (at_degree_one(1.6 + 1e-6) - at_degree_one(1.6)) / 1e-6
    assert abs(qml.grad(circuit)(qml.numpy.array(1.6)) - slope) < 0.06
    angles = np.array([0.3, 2.5])
    assert np.allclose(circuit(angles), at_degree_one(angles), atol=0.04)

    def both(x):
        body(x)
        return qml.expval(qml.Z(0)), pu.fidelity(TARGET, [0], [1], degree=1)

    on_qnode = pu.expand_fidelity(qml.QNode(both, device, shots=4000))
    for circuit in (on_qnode, qml.QNode(both, pu.expand_fidelity(device), shots=4000)):
        assert np.allclose(circuit(0.8), [np.cos(0.8), at_degree_one(0.8)], atol=0.06)


@pytest.mark.parametrize("method", ["iterative", "sampling", "phase_estimation"])
@pytest.mark.filterwarnings("ignore:device has noise")
def test_estimators_keep_to_the_range_and_count_what_they_pay_for(qpu, method):
    device, service = qpu(6, shots=(30, 100))
    result = pu.estimate_fidelity(
        qml.RY(1.5, 0), qml.Identity(0), [0], [], device=device, method=method,
        delta=0.35 if method == "phase_estimation" else 0.15, s_min=0.7, confidence=0.9999,
    )  # fmt: skip
    assert result.interval[0] <= np.cos(0.75) <= result.interval[1]
    assert result.shots == service.returned


def test_tomography_on_a_qpu(qpu):
    device, _ = qpu(4)
    found = pu.transform_by_tomography(
        [1, 0, 0, 0], [0, 1, 0, 0], [0], [1], copies=18 * 600, device=device
    )
    assert found.fidelity > 0.98


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit"])
def test_sampling_all_zeros_lists_no_eigenvalues(name, monkeypatch):
    monkeypatch.setattr(qml.ops.Prod, "eigvals", lambda _: pytest.fail("2ⁿ eigenvalues"))
    circuit = qml.QNode(degree_one, qml.device(name, seed=1), shots=[3000, 3000])
    assert np.allclose(circuit(0.8), at_degree_one(0.8), atol=0.04)


PAIR = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]


@pytest.mark.parametrize("wrap", [list, pu.Copies])
def test_learning_on_a_qpu_keeps_its_mirrors_apart(qpu, wrap):
    device, service = qpu(4, shots=(100, 2000), total=20_000)
    learned = pu.learn_transform(
        *map(wrap, PAIR), [0], [1], shots=12_000, device=device, calibrate=True
    )
    assert abs(learned.fidelity - np.cos(0.45) ** 2) < 0.08
    assert learned.shots == service.returned <= 12_000
    assert service.tasks == (4 if qpu.program_sets else learned.circuits)
    assert all("barrier q[0], q[1]" in source for source, _ in service.ran if "cnot" in source)


def test_what_a_qpu_cannot_do_is_refused_before_it_is_paid_for(qpu):
    device, service = qpu(2, barrier=False, shots=(100, 2000))
    with pytest.raises(ValueError, match="lists no barrier.*pu.Copies"):
        pu.learn_transform(*PAIR, [0], [1], shots=12_000, device=device, calibrate=True)
    with pytest.raises(ValueError, match="too few.*give at least 3,"):
        pu.learn_transform(*PAIR, [0], [1], shots=1000, device=device)
    assert not service.tasks


def test_the_advice_for_a_qpu_without_a_barrier_works(qpu):
    device, _ = qpu(4, barrier=False, shots=(100, 2000), total=20_000)
    learned = pu.learn_transform(
        *map(pu.Copies, PAIR), [0], [1], shots=12_000, device=device, calibrate=True
    )
    assert abs(learned.fidelity - np.cos(0.45) ** 2) < 0.08


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("fault", ["short", "entry", "task"])
def test_only_what_a_service_loses_is_run_again(qpu, fault, parallel):
    device, service = qpu(2, parallel, shots=(10, 5000), total=20_000, faults={2: fault}.get)
    learned = pu.learn_transform(*PAIR, [0], [1], shots=20_000, device=device)
    assert abs(learned.fidelity - np.cos(0.45) ** 2) < 0.04
    assert learned.shots == service.returned
    # Each lost shot is made up for by a task of the least size.
    assert 19_980 <= learned.shots <= 20_000 + 6 * 9 * (fault == "short")


@pytest.mark.parametrize("fault", ["short", "entry", "task"])
@pytest.mark.filterwarnings("ignore:device has noise")
def test_an_estimate_and_a_qnode_survive_a_loss(qpu, fault):
    device, service = qpu(4, faults={1: fault, 3: fault}.get)
    assert abs(qml.QNode(degree_one, device, shots=2000)(0.8) - at_degree_one(0.8)) < 0.06
    service.created, service.ran = [], []
    result = pu.estimate_fidelity(
        qml.RY(1.5, 0), qml.Identity(0), [0], [], device=device, delta=0.15, s_min=0.7,
        confidence=0.9999,
    )  # fmt: skip
    assert result.interval[0] <= np.cos(0.75) <= result.interval[1]
    assert result.shots == service.returned


def test_a_service_that_always_drops_a_shot_is_outrun(qpu):
    device, service = qpu(2, shots=(2, 5000), total=20_000, faults=lambda _: "short")
    learned = pu.learn_transform(*PAIR, [0], [1], shots=5000, device=device)
    assert learned.shots == service.returned < 5200


def test_a_dead_service_ends_in_an_error_and_the_run_goes_on_later(qpu, tmp_path):
    device, service = qpu(2, shots=(10, 5000), total=20_000, faults=lambda k: "task" * (k > 1))
    options = {"shots": 20_000, "device": device, "checkpoint": tmp_path / "run.jsonl"}
    with pytest.raises(qml.exceptions.DeviceError, match="after 3 more tries"):
        pu.learn_transform(*PAIR, [0], [1], **options)
    assert 0 < service.returned < 10_000
    assert service.tasks == (5 if qpu.program_sets else 1 + 4 * 11)
    service.faults = {}.get
    learned = pu.learn_transform(*PAIR, [0], [1], **options)
    assert abs(learned.fidelity - np.cos(0.45) ** 2) < 0.04
    assert learned.shots == service.returned <= 20_000


@pytest.fixture
def ibm_jobs(monkeypatch):
    """The compiled circuits of each job."""
    sampler, jobs = pytest.importorskip("qiskit_ibm_runtime").SamplerV2, []
    run = sampler.run

    def watched(self, circuits, **options):
        jobs.append(circuits)
        return run(self, circuits, **options)

    monkeypatch.setattr(sampler, "run", watched)
    return jobs


def manila(wires, **options):
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    backend.set_options(seed_simulator=1)
    return qml.device("qiskit.remote", wires, backend=backend, **options)


def test_ibm_gets_a_job_a_round_on_one_layout_with_whole_mirrors(ibm_jobs):
    device = manila(2, optimization_level=3)
    with qml.Tracker(device) as tracker:
        learned = pu.learn_transform(*PAIR, [0], [1], shots=20_000, device=device, calibrate=True)
    circuits = [circuit for job in ibm_jobs for circuit in job]
    assert len(ibm_jobs) == 4
    assert len(circuits) == learned.circuits
    assert tracker.totals["shots"] == learned.shots
    assert len({tuple(circuit.layout.final_index_layout()) for circuit in circuits}) == 1
    gates = Counter(circuit.count_ops().get("cx", 0) for circuit in circuits)
    assert gates == {2: learned.circuits - 6, 0: 6}  # six test the readout
    assert abs(learned.fidelity - np.cos(0.45) ** 2) < 0.05


def test_ibms_resilience_options_are_set_aside_with_a_warning():
    circuit = qml.QNode(degree_one, manila(4, resilience_level=1), shots=2000)
    with pytest.warns(UserWarning, match="resilience options"):
        assert abs(circuit(0.8) - at_degree_one(0.8)) < 0.15


@pytest.mark.parametrize("name", ["qiskit.remote", "qiskit.aer"])
@pytest.mark.filterwarnings("ignore:system_wires has")
def test_forty_one_qubits_on_a_matrix_product_simulator(name):
    aer = pytest.importorskip("qiskit_aer")
    backend = aer.AerSimulator(method="matrix_product_state")
    device = qml.device(name, 41, backend=backend)

    @qml.qnode(device, shots=2000)
    def circuit():
        qml.RY(1.0, 39)
        qml.CNOT([39, 40])
        return pu.fidelity(
            [qml.RY(1.9, 39), qml.CNOT([39, 40])], range(40), [40], unitary=np.eye(2)
        )

    assert abs(circuit() - np.cos(0.45) ** 2) < 0.05


@pytest.mark.parametrize("wires", [[1, 0, 2, 3], ["a", "b", 0, 1]])
def test_qiskit_remote_is_refused_where_it_would_misread_samples(wires):
    aer = pytest.importorskip("qiskit_aer")
    device = qml.device("qiskit.remote", wires, backend=aer.AerSimulator())
    with pytest.raises(ValueError, match="wires=4"):
        qml.QNode(degree_one, device, shots=100)(0.8)
    with pytest.raises(ValueError, match="wires=4"):
        pu.learn_transform(*PAIR, [0], [1], shots=1000, device=device)


@pytest.mark.parametrize("kind", ["model", "readout", "fake backend", "qpu"])
def test_an_estimate_warns_of_a_noisy_machine_before_any_shot(kind, qpu):
    device = {
        "model": lambda: qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.01),
        "readout": lambda: qml.device("default.mixed", readout_prob=0.01),
        "fake backend": lambda: manila(4),
        "qpu": lambda: qpu(4)[0],
    }[kind]()
    with qml.Tracker(device) as tracker, pytest.raises(pu.UhlmannWarning, match="may miss"):
        pu.estimate_fidelity(*PAIR, [0], [1], delta=0.1, device=device)  # a warning is an error
    assert not tracker.totals


def test_the_shots_of_an_estimate_on_aer_are_a_plain_number():
    pytest.importorskip("pennylane_qiskit")
    options = {"delta": 0.3, "method": "sampling", "device": "qiskit.aer"}
    assert type(pu.estimate_fidelity([1, 0], [1, 0], [0], [], **options).shots) is int
