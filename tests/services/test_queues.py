"""Each task is paid for once: under the SDKs' own task and job classes, with no connection."""

import json
import re

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError

import pl_uhlmann as pu
from pl_uhlmann.services.queues import Returned

PAIR = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
IMPATIENT = {"poll_timeout_seconds": 0.01}


def measure(device, shots=1200, **options):
    """Three tasks, or one program set that holds each of those circuits in two pieces."""
    counts = pu.measure_paulis(qml.X(0), 0, shots=shots, device=device, **options)
    assert counts["Z"] == {"1": shots // 3}
    return counts


def overlap(device, shots):
    @qml.qnode(device, shots=shots)
    def circuit():
        qml.RY(1.0, 0)
        return pu.fidelity([1, 0], [0], [], unitary=np.eye(1))

    return circuit()


@pytest.mark.parametrize("parallel", [False, True])
def test_a_task_that_is_still_queued_is_not_sent_again(qpu, parallel):
    device, service = qpu(1, parallel, IMPATIENT, faults=lambda _: "queued")
    with pytest.raises(DeviceError, match="still queued after poll_timeout_seconds.*cancelled"):
        measure(device)
    assert service.tasks == (3 if parallel and not qpu.program_sets else 1)
    with pytest.raises(DeviceError, match="still queued"):
        overlap(device, 100)
    assert service.live == 0


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("fault", ["queued", "interrupted", "unreachable"])
def test_a_resumed_run_attaches_to_its_tasks(qpu, fault, parallel, tmp_path):
    device, service = qpu(1, parallel, IMPATIENT, faults=lambda _: fault)
    for _ in range(2):
        with pytest.raises((DeviceError, KeyboardInterrupt, ConnectionError)):
            measure(device, checkpoint=tmp_path / "run")
    service.faults = {}.get
    counts = measure(device, checkpoint=tmp_path / "run")
    assert measure(device, checkpoint=tmp_path / "run") == counts
    assert (service.tasks, service.returned) == (1 if qpu.program_sets else 3, 1200)


def test_a_task_whose_end_was_not_stored_counts_once(qpu, tmp_path):
    (device, service), path = qpu(1), tmp_path / "run"
    counts = measure(device, checkpoint=path)
    *lines, last = path.read_text().splitlines(keepends=True)
    assert "ended" in json.loads(last)
    path.write_text("".join(lines))
    assert measure(device, checkpoint=path) == measure(device, checkpoint=path) == counts
    assert service.returned == 1200


def test_the_records_on_an_error_lead_back_to_a_task(qpu, tmp_path):
    device, service = qpu(1, faults=lambda _: "unreachable")
    with pytest.raises(ConnectionError) as caught:
        measure(device)
    (tmp_path / "run").write_text("".join(json.dumps(r) + "\n" for r in caught.value.measured))
    service.faults = {}.get
    measure(device, checkpoint=tmp_path / "run")
    assert service.returned == 1200


@pytest.mark.parametrize(
    ("fault", "retries", "message"),
    [
        ("cancelled", 3, "was cancelled.*not sent again"),
        ("invalid", 3, "failed: Too many gates.*not sent again"),
        ("task", 0, "after 0 more tries.*An internal error occurred"),
    ],
)
def test_only_what_can_succeed_is_sent_again(qpu, fault, retries, message, tmp_path):
    device, service = qpu(1, options={"max_retries": retries}, faults={1: fault}.get)
    with pytest.raises(DeviceError, match=message):
        measure(device, checkpoint=tmp_path / "run")
    assert service.tasks == (3 if fault == "task" and not qpu.program_sets else 1)
    measure(device, checkpoint=tmp_path / "run")
    assert service.returned == 1200


def test_tasks_of_unequal_shots_lose_nothing_to_one_failure(qpu):
    device, service = qpu(1, True, total=500, faults={10: "task"}.get)
    assert abs(overlap(device, 4999) - np.cos(0.5) ** 2) < 0.03
    assert (service.tasks, service.returned) == (11, 4999)


def test_an_error_in_polling_loses_no_finished_task(qpu, tmp_path):
    device, service = qpu(1, True, total=500, faults={1: "unreachable"}.get)
    device._max_parallel = 12
    with pytest.raises(ConnectionError) as caught:
        measure(device, 4500, checkpoint=tmp_path / "run")
    records = map(json.loads, (tmp_path / "run").read_text().splitlines())
    assert sum(sum(record.get("counts", {}).values()) for record in records) == (
        kept := 4125 if qpu.program_sets else 4000
    )
    assert f"{kept:,} shots so far" in caught.value.__notes__[0]
    faults = iter(["unreachable"] * 2)  # one that passes costs nothing
    service.faults = lambda _: next(faults, None)
    measure(device, 4500, checkpoint=tmp_path / "run")
    assert service.returned == 4500


@pytest.fixture
def ibm(monkeypatch):
    sampler = pytest.importorskip("qiskit_ibm_runtime").SamplerV2
    from ibm_stand_in import StandIn

    service = StandIn()
    monkeypatch.setattr(sampler, "run", lambda _, circuits, shots: service.run(circuits, shots))
    return service


def ibm_device(service, wires=1, **options):
    return qml.device("qiskit.remote", wires, backend=service.backend(), **options)


@pytest.mark.parametrize(
    ("fault", "jobs"),
    [
        ("Cancelled", 1),
        ("The circuit exceeds the limit on two-qubit gates", 1),
        ("Temporary internal error", 4),
    ],
)
def test_ibms_own_reason_is_shown(ibm, fault, jobs):
    ibm.faults = lambda _: fault
    with pytest.raises(DeviceError, match=f"(?i){fault}"):
        measure(ibm_device(ibm))
    assert len(ibm.jobs) == jobs


def test_a_resumed_run_attaches_to_ibms_job_and_keeps_its_qubits(ibm, tmp_path):
    def learn(device):
        options = {"shots": 5000, "calibrate": True, "checkpoint": tmp_path / "run"}
        return pu.learn_transform(*PAIR, [0], [1], device=device, **options)

    def layouts():
        return {tuple(c.layout.final_index_layout()) for job in ibm.jobs for c in job[0]}

    ibm.faults = {2: "interrupted"}.get
    with pytest.raises(KeyboardInterrupt):
        learn(ibm_device(ibm, 2))
    ibm.faults, recalibrated = {}.get, ibm_device(ibm, 2)
    (qubits,) = layouts()
    worse = pytest.importorskip("qiskit.transpiler").InstructionProperties(error=0.3)
    for pair in qubits, qubits[::-1]:
        recalibrated.backend.target.update_instruction_properties("cx", pair, worse)
    learned = learn(recalibrated)
    assert len(ibm.jobs) == 4 and layouts() == {qubits}
    assert learned.shots == sum(len(circuits) * shots for circuits, shots, _ in ibm.jobs)
    pu.learn_transform(*PAIR, [0], [1], shots=1000, device=recalibrated)
    assert len(layouts()) == 2  # so a new choice would have been another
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


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("fault", ["cancelled", "queued", "task", "entry"])
def test_a_measurement_beside_a_fidelity_is_not_sent_again(qpu, fault, parallel):
    device, service = qpu(1, parallel, IMPATIENT, faults=lambda _: fault)

    @qml.qnode(device, shots=100)
    def circuit():
        qml.RY(1.0, 0)
        return pu.fidelity([1, 0], [0], [], unitary=np.eye(1)), qml.expval(qml.Z(0))

    with pytest.raises(DeviceError, match="not sent again"):
        circuit()
    assert service.tasks == 1


def test_a_task_that_is_gone_can_be_given_up(qpu, tmp_path):
    (device, service), path = qpu(1, faults={1: "unreachable"}.get), tmp_path / "run"
    for _ in range(2):
        with pytest.raises(ConnectionError) as caught:
            measure(device, checkpoint=path)
    (line,) = re.findall('{"ended".*}', " ".join(caught.value.__notes__))
    path.write_text(path.read_text() + line + "\n")
    measure(device, checkpoint=path)
    assert service.tasks == (2 if qpu.program_sets else 4)


@pytest.mark.parametrize(
    ("reason", "final"),
    [
        ("Internal error. Try again or contact support.", False),
        ("Rate limit reached", False),
        ("The gate ccx is not supported", True),
        ("The circuit is over the limit of gates", True),
    ],
)
def test_only_a_fault_of_the_circuit_is_final(reason, final):
    assert Returned.failed("Job 1", reason).final == final


def test_readout_is_tested_on_the_qubits_that_routing_leaves(ibm):
    pairs = [2, 4], [0, 4], [2, 4], [3, 0], [1, 2], [1, 4], [0, 3]
    ops = [qml.RY(1.0 + wire, wire) for wire in range(5)]
    ops += [gate for pair in pairs for gate in (qml.CNOT(pair), qml.RX(0.4, pair[0]))]
    pu.measure_paulis(ops, [1, 2], shots=110, device=ibm_device(ibm, 5), calibrate=True)
    assert len({tuple(c.layout.final_index_layout()[1:3]) for job in ibm.jobs for c in job[0]}) == 1


def test_ctrl_c_asks_the_service_nothing_more_if_the_run_can_resume(ibm, tmp_path):
    asked = []
    ibm.faults = lambda job: asked.append(job) or "interrupted"
    with pytest.raises(KeyboardInterrupt):
        measure(ibm_device(ibm), checkpoint=tmp_path / "run")
    assert asked == [1]
