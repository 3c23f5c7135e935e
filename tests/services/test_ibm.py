"""IBM's jobs, under the SDK's own classes with no connection. `make ibm` runs the current SDK."""

import json
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError

import pl_uhlmann as pu
from pl_uhlmann.services import gathering
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor, Request

pytestmark = pytest.mark.filterwarnings("ignore:qiskit-ibm-runtime .* speaks version")

PAIR = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]


def measure(device, shots=1200, **options):
    counts = pu.measure_paulis(qml.X(0), 0, shots=shots, device=device, **options)
    assert counts["Z"] == {"1": shots // 3}
    return counts


@pytest.fixture
def ibm(monkeypatch):
    pytest.importorskip("pennylane_qiskit")
    from ibm_stand_in import StandIn

    service = StandIn()
    service.pauses = []
    monkeypatch.setattr(
        gathering, "time", SimpleNamespace(sleep=service.pauses.append, monotonic=time.monotonic)
    )
    return service


def layouts(service):
    from ibm_stand_in import read_qubits

    return {read_qubits(circuit) for circuits, _, _ in service.jobs for circuit in circuits}


def ibm_device(service, wires=1, **options):
    return qml.device("qiskit.remote", wires, backend=service.backend(), **options)


@pytest.mark.parametrize(
    ("fault", "jobs"),
    [
        ("Cancelled", 1),
        ("The circuit exceeds the limit on two-qubit gates", 1),
        ("Temporary internal error", 4),
        ({"status": "Failed", "reason": "Error in the validation", "reason_code": 1008}, 4),
        ({"status": "Failed", "reason": "Over the limit", "reason_code": 1500}, 4),
        ({"status": "Failed", "reason": "Try again with less", "reason_code": 1217}, 1),
        ({"status": "Failed", "reason": "No luck", "reasonCode": 6057}, 1),
        ({"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305}, 1),
        ({"status": "Cancelled", "reason": "The instance has no time left"}, 1),
    ],
)
def test_ibms_own_reason_is_shown(ibm, fault, jobs):
    ibm.faults = lambda _: fault
    with pytest.raises(
        DeviceError, match=f"(?i){fault if isinstance(fault, str) else fault['reason']}"
    ):
        measure(ibm_device(ibm))
    assert len(ibm.jobs) == jobs


def test_a_resumed_run_attaches_to_ibms_job_and_keeps_its_qubits(ibm, tmp_path):
    def learn(device):
        options = {"shots": 5000, "calibrate": True, "checkpoint": tmp_path / "run"}
        return pu.learn_transform(*PAIR, [0], [1], device=device, **options)

    ibm.faults = {2: "interrupted"}.get
    with pytest.raises(KeyboardInterrupt):
        learn(ibm_device(ibm, 2))
    ibm.faults, recalibrated = {}.get, ibm_device(ibm, 2)
    (qubits,) = layouts(ibm)
    worse = pytest.importorskip("qiskit.transpiler").InstructionProperties(error=0.3)
    for pair in qubits, qubits[::-1]:
        recalibrated.backend.target.update_instruction_properties("cx", pair, worse)
    learned = learn(recalibrated)
    assert len(ibm.jobs) == 4 and layouts(ibm) == {qubits}
    assert learned.shots == sum(len(circuits) * shots for circuits, shots, _ in ibm.jobs)
    pu.learn_transform(*PAIR, [0], [1], shots=1000, device=recalibrated)
    assert len(layouts(ibm)) == 2  # so a new choice would have been another
    with pytest.raises(ValueError, match="another layout"):
        learn(ibm_device(ibm, 2, initial_layout=[0, 1]))


def test_a_job_keeps_ibms_cap_when_the_backend_lists_none(ibm, monkeypatch):
    monkeypatch.setattr("pl_uhlmann.services.plugins._IBM_JOB", 1000)
    device = ibm_device(ibm)
    device.backend.configuration().max_shots = None
    measure(device, 4500)
    assert max(len(circuits) * shots for circuits, shots, _ in ibm.jobs) <= 1000


def test_a_file_of_version_1_has_no_layout_and_says_so(ibm, tmp_path):
    measure(ibm_device(ibm), 90, checkpoint=(path := tmp_path / "run"))
    header = json.loads(path.read_text().splitlines()[0])
    first = {"number": 0, "circuit": {"basis": "X", "wires": [0]}, "counts": {"0": 14, "1": 16}}
    path.write_text(json.dumps(header | {"version": 1}) + "\n" + json.dumps(first))
    with pytest.warns(UserWarning, match="does not store the physical qubits"):
        measure(ibm_device(ibm), 90, checkpoint=path)
    assert len(ibm.jobs[1][0]) == 2


def test_ctrl_c_asks_the_service_nothing_more_if_the_run_can_resume(ibm, tmp_path):
    asked = []
    ibm.faults = lambda job: asked.append(job) or "interrupted"
    with pytest.raises(KeyboardInterrupt):
        measure(ibm_device(ibm), checkpoint=tmp_path / "run")
    assert asked == [1]


def test_only_the_old_runtime_on_a_real_backend_warns(ibm):
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    with warnings.catch_warnings(record=True, action="always") as caught:
        noisy = qml.device("qiskit.remote", 1, backend=FakeManilaV2())
        pu.measure_paulis(qml.X(0), 0, shots=30, device=noisy)
        measure(ibm_device(ibm), 30)
    ours = [str(own.message) for own in caught if own.category is pu.UhlmannWarning]
    assert len(ours) == (ibm.program == "sampler")
    assert all("sunset on 2027-01-01. Run pip install --upgrade" in text for text in ours)


def test_a_qnode_reads_the_right_bits(ibm):
    @qml.qnode(ibm_device(ibm, 3), shots=2000)
    def circuit():
        qml.RY(1.0, 2), qml.X(0)
        return pu.fidelity([1, 0], [2], delta=0)

    assert abs(circuit() - np.cos(0.5) ** 2) < 0.04


def test_errors_of_polling_are_counted_in_a_row_and_backed_off_from(ibm):
    faults = iter(["unreachable"] * 3 + ["Queued"] + (["unreachable"] * 4 + ["Queued"]) * 9)
    ibm.faults = lambda _: next(faults, None)
    measure(ibm_device(ibm))
    assert ibm.pauses[:8] == [1, 2, 5, 1, 1, 2, 5, 15] and len(ibm.jobs) == 1
    assert "cancel" not in ibm.events
    ibm.faults, ibm.pauses[:] = lambda _: "unreachable", []
    with pytest.raises(ConnectionError), pytest.warns(UserWarning, match="18 more minutes"):
        measure(ibm_device(ibm))
    assert sum(ibm.pauses) > 15 * 60


def test_a_result_that_comes_late_is_waited_for(ibm):
    faults = iter(["empty"] * 4)
    ibm.faults = lambda _: next(faults, None)
    measure(ibm_device(ibm))
    assert len(ibm.jobs) == 1 and ibm.pauses == [1, 2, 5]


@pytest.mark.filterwarnings("ignore:Asking the service")
def test_an_empty_result_is_paid_for_again_only_when_the_user_gives_it_up(ibm, tmp_path):
    ibm.faults, path = {1: "empty"}.get, tmp_path / "run"
    for _ in range(2):
        with pytest.raises(
            DeviceError, match="Job 1 has finished, but IBM gave an empty"
        ) as caught:
            measure(ibm_device(ibm), checkpoint=path)
    assert len(ibm.jobs) == 1 and '{"ended": "1"}' in caught.value.__notes__[0]
    path.write_text(path.read_text() + '{"ended": "1"}\n')
    measure(ibm_device(ibm), checkpoint=path)
    assert len(ibm.jobs) == 2


def test_a_round_is_one_job_however_many_circuits_and_shots_it_has(ibm):
    device = ibm_device(ibm, 4)
    pu.measure_paulis(
        [qml.H(k) for k in range(4)], range(4), shots=85_085, device=device, calibrate=True
    )
    ((circuits, shots, _),) = ibm.jobs
    assert len(circuits) == 2 * (81 + 2 * 2) and shots == 498
    device.backend.configuration().max_shots = 100
    pu.learn_transform(*PAIR, [0], [1], shots=20_000, device=device, calibrate=True, twirls=2)
    assert len(ibm.jobs) == 1 + 4


def test_jobs_of_one_round_wait_in_the_queue_together(ibm, monkeypatch):
    monkeypatch.setattr("pl_uhlmann.services.plugins._IBM_JOB", 400)
    measure(ibm_device(ibm))
    assert ibm.events[:4] == ["send", "send", "send", "ask"]


def tangled(angle, pairs):
    """Gates that a line of qubits must route."""
    ops = [qml.RY(angle + wire, wire) for wire in range(4)]
    return ops + [gate for pair in pairs for gate in (qml.CNOT(pair), qml.RX(0.4, pair[0]))]


RHO, SIGMA = (
    tangled(1.0, [[0, 2], [3, 0], [1, 2], [1, 3]]),
    tangled(1.1, [[0, 3], [2, 1], [0, 1], [0, 2]]),
)


def test_readout_is_tested_on_the_qubits_that_routing_leaves(ibm):
    pu.measure_paulis(RHO, [1, 2], shots=110, device=ibm_device(ibm, 4), calibrate=True)
    assert len({qubits[1:3] for qubits in layouts(ibm)}) == 1


def test_mirrors_are_read_on_those_qubits_too(ibm):
    options = {"shots": 30_000, "device": ibm_device(ibm, 4), "calibrate": True}
    learned = pu.learn_transform(RHO, SIGMA, [0, 1, 2], [3], **options)
    assert len(layouts(ibm)) == 1
    assert learned.fidelity == learned.raw_fidelity  # so both mirrors were whole
    true = pu.fidelity_matrix([RHO, SIGMA], [0, 1, 2])[0, 1]
    assert abs(learned.fidelity - true) < 0.03
    assert min(circuit.count_ops()["cx"] for circuit in ibm.jobs[-1][0]) >= 8


def test_the_swaps_of_routing_are_twirled(ibm):
    """A twirled gate has Pauli matrices on both sides, so three in a row are hardly ever bare."""

    def bare_swaps(circuit):
        names = " ".join(step.name for step in circuit.data)
        return names.count("cx cx cx")

    options = {"shots": 1000, "device": ibm_device(ibm, 4)}
    pu.learn_transform(RHO, SIGMA, [0, 1, 2, 3], [], twirls=20, calibrate=True, **options)
    (circuits, _, _), true = ibm.jobs[0], pu.fidelity_matrix([RHO, SIGMA], range(4))[0, 1]
    assert np.mean([circuit.count_ops().get("cx", 0) for circuit in circuits[:20]]) >= 11
    assert np.mean(list(map(bare_swaps, circuits[:20]))) < 0.5
    learned = pu.learn_transform(RHO, SIGMA, [0, 1, 2, 3], [], twirls=5, **options)
    assert abs(learned.fidelity - true) < 0.06


def seeded_simulator(where):
    aer = pytest.importorskip("qiskit_aer")
    if where == "aer":
        return qml.device("qiskit.aer", 1, seed_simulator=1)
    if where == "backend":
        return qml.device("qiskit.remote", 1, backend=aer.AerSimulator(seed_simulator=1))
    options = {"simulator": {"seed_simulator": 1}}
    return qml.device("qiskit.remote", 1, backend=aer.AerSimulator(), **options)


@pytest.mark.parametrize("where", ["aer", "backend", "sampler"])
def test_a_seeded_simulator_does_not_return_the_same_shots_twice(where):
    pytest.importorskip("pennylane_qiskit")

    def zeros(device):
        executor = Executor(device, ShotLog(None, None))
        request = Request([qml.H(0)], (0,), 10_000, {})
        return [own["0"] for _ in range(2) for own in executor.counts([request] * 2)]

    first = zeros(device := seeded_simulator(where))
    assert first[:2] != first[2:] and first[::2] != first[1::2]
    if where != "backend":  # whose seed IBM's current runtime ignores
        assert zeros(device) == first
