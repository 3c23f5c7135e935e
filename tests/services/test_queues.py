"""Each task is paid for once: under the SDKs' own task and job classes, with no connection."""

import json
import re

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError

import pl_uhlmann as pu
from pl_uhlmann.services.queues import Returned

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
        ("Internal error during validation", False),
        ("The gate ccx is not supported", True),
        ("The circuit is over the limit of gates", True),
    ],
)
def test_only_a_fault_of_the_circuit_is_final(reason, final):
    assert Returned.failed("Job 1", reason).final == final


def test_a_task_that_runs_although_we_cancelled_it_is_not_paid_for_again(qpu, tmp_path):
    for fault in "stubborn", "queued":
        device, service = qpu(1, True, IMPATIENT, faults=lambda _, fault=fault: fault)
        with pytest.raises(DeviceError, match="may run it all the same") as caught:
            measure(device, 900)
        (tmp_path / fault).write_text("".join(json.dumps(r) + "\n" for r in caught.value.measured))
        service.faults = {}.get
        measure(device, 900, checkpoint=tmp_path / fault)
        assert service.returned == 900


def test_only_errors_of_polling_in_a_row_end_the_wait(qpu):
    faults = iter(["queued", *["unreachable", "unreachable", "queued"] * 5])
    device, service = qpu(1, faults=lambda _: next(faults, None))
    measure(device, 90)
    assert service.returned == 90 and service.tasks == (1 if qpu.program_sets else 3)


def test_a_finished_task_whose_result_is_late_is_not_sent_again(qpu):
    device, service = qpu(1)
    fetch, missing = service.retrieve_s3_object_body, iter([True])

    def late(*place):
        if next(missing, False):
            raise pytest.importorskip("botocore.exceptions").ClientError(
                {"Error": {"Code": "NoSuchKey"}}, "GetObject"
            )
        return fetch(*place)

    service.retrieve_s3_object_body = late
    measure(device)
    assert service.returned == 1200
