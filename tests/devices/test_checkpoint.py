"""Runs that are cut short, and the files that let them go on."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu

RHO, SIGMA = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
PAIR, F = (RHO, SIGMA, [0], [1]), np.cos(0.45) ** 2
VERSION_1 = Path(__file__).with_name("checkpoint_1.jsonl")  # never to be changed or made again


class Metered(qml.devices.DefaultQubit):
    """Counts its shots, and is interrupted after some circuits."""

    def __init__(self, circuits=np.inf):
        super().__init__()
        self.left, self.paid = circuits, []

    def execute(self, circuits, execution_config=None):
        self.left -= len(circuits)
        if self.left < 0:
            raise KeyboardInterrupt
        self.paid += [tape.shots.total_shots for tape in circuits]
        return super().execute(circuits, execution_config)


def learn(**options):
    return pu.learn_transform(*PAIR, **{"shots": 5000, "seed": 1, **options})


def estimate(method, delta, **fixed):
    return lambda **options: pu.estimate_fidelity(
        *PAIR, delta=delta, method=method, s_min=0.3, **fixed, **options
    )


RUNS = {
    "learn": learn,
    "calibrate": lambda **options: learn(calibrate=True, **options),
    "iterative": estimate("iterative", 0.05),
    "auto": estimate("iterative", 0.1, degree="auto"),
    "shallow": estimate("shallow", 0.1),
    "degree": lambda **options: pu.find_degree(*PAIR, delta=0.05, **options),
    "tomography": lambda **options: pu.transform_by_tomography(*PAIR, copies=1800, **options),
    "decoding": lambda **options: pu.transmit_entanglement(
        qml.PhaseFlip(0.1, 0), "haar", message_qubits=1, delta=0.2, degree="auto", **options
    ),
}


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def stored_shots(path):
    return sum(sum(record["counts"].values()) for record in records(path)[1:])


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_pays_for_nothing_twice(name, tmp_path):
    path, devices = tmp_path / "run", [Metered(1), Metered(), Metered(0)]
    with pytest.raises(KeyboardInterrupt):
        RUNS[name](device=devices[0], checkpoint=path, seed=None)
    assert stored_shots(path) == sum(devices[0].paid) > 0
    result = RUNS[name](device=devices[1], checkpoint=path, seed=None)
    numbers = [record["number"] for record in records(path)[1:]]
    assert numbers == list(range(len(devices[0].paid + devices[1].paid)))
    assert getattr(result, "shots", stored_shots(path)) == stored_shots(path)
    finished = path.read_bytes()
    assert repr(RUNS[name](device=devices[2], checkpoint=str(path), seed=None)) == repr(result)
    assert path.read_bytes() == finished


CHILD = """
import os, sys, pennylane as qml, pl_uhlmann as pu

class Doomed(qml.devices.DefaultQubit):
    left = 15

    def execute(self, circuits, execution_config=None):
        Doomed.left -= len(circuits)
        if Doomed.left < 0:
            os.kill(os.getpid(), 9)
        return super().execute(circuits, execution_config)

rho, sigma = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
pu.learn_transform(rho, sigma, [0], [1], shots=5000, seed=1, device=Doomed(),
checkpoint=sys.argv[1])
"""


def test_a_killed_process_has_lost_nothing(tmp_path):
    path, device = tmp_path / "run", Metered()
    assert subprocess.run([sys.executable, "-c", CHILD, path], check=False).returncode
    assert len(records(path)) == 1 + 15
    learned = learn(device=device, checkpoint=path)
    assert len(device.paid) == learned.circuits - 15
    assert abs(learned.fidelity - F) < 0.04


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path))


def test_a_file_of_version_1_gives_its_result_for_no_shots(stored):
    learned, last = learn(device=Metered(0), checkpoint=stored), records(stored)[-1]["counts"]
    assert learned.raw_fidelity == last["00"] / sum(last.values())
    assert learned.shots == stored_shots(stored)
    assert abs(learned.fidelity - F) < 0.04


@pytest.mark.parametrize(("cut", "again"), [(1, 0), (2, 1), (40, 1)])
def test_a_torn_last_record_is_dropped(stored, cut, again):
    stored.write_bytes(stored.read_bytes()[:-cut])
    learned = learn(device=(device := Metered()), checkpoint=stored)
    assert len(device.paid) == again
    assert stored_shots(stored) == learned.shots


@pytest.mark.parametrize("kept", [0, 7, 60])
def test_a_torn_first_record_starts_the_run_afresh(stored, kept):
    stored.write_bytes(stored.read_bytes()[:kept])
    assert learn(device=Metered(), checkpoint=stored).shots == stored_shots(stored)


def test_a_file_that_an_editor_has_saved_is_read(stored):
    stored.write_bytes(b"\xef\xbb\xbf" + stored.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert learn(device=Metered(0), checkpoint=stored).shots == stored_shots(VERSION_1)


def moved(**options):
    rho = [qml.RY(1.001, 0), qml.CNOT([0, 1])]
    return pu.learn_transform(rho, *PAIR[1:], shots=5000, seed=1, **options)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (moved, "on other states"),
        (lambda **options: learn(shots=6000, **options), "shots=5000, not 6000"),
        (lambda **options: learn(seed=2, **options), "seed=1, not 2"),
        (lambda **options: learn(**options | {"device": "lightning.qubit"}), "device="),
        (RUNS["degree"], "function='learn_transform', not 'find_degree'"),
    ],
)
def test_a_file_of_another_run_is_left_alone(stored, run, cause):
    with pytest.raises(ValueError, match=cause):
        run(device=Metered(0), checkpoint=stored)
    assert stored.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _: b"my thesis", "is no checkpoint"),
        (lambda _: b'{"a": 1}\n', "is no checkpoint"),
        (lambda _: np.arange(9.0).tobytes(), "is no checkpoint"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "needs a later"),
        (lambda text: text.replace(b'"number": 3,', b'"number": 3'), "damaged in line 5"),
        (lambda text: text.replace(b'"00": ', b'"00": -', 1), "damaged in line 2"),
    ],
)
def test_what_is_no_checkpoint_is_left_alone(stored, change, cause):
    stored.write_bytes(text := change(stored.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        learn(device=Metered(0), checkpoint=stored)
    assert stored.read_bytes() == text


def test_a_path_that_cannot_be_written_is_refused_before_any_shot(tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        learn(device=Metered(0), checkpoint=tmp_path / "no folder" / "run")


def test_without_a_file_the_error_carries_what_one_would_hold(tmp_path):
    first, second, path = Metered(13), Metered(), tmp_path / "run"
    with pytest.raises(KeyboardInterrupt) as caught:
        learn(device=first)
    path.write_text("".join(json.dumps(record) + "\n" for record in caught.value.measured))
    assert stored_shots(path) == sum(first.paid) > 0
    assert learn(device=second, checkpoint=path).shots == sum(first.paid + second.paid)


def test_shots_under_other_noise_are_not_replayed(tmp_path):
    def noisy(rate):
        return qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, rate)

    first = learn(device=noisy(0.1), checkpoint=tmp_path / "run", seed=None)
    assert learn(device=noisy(0.1), checkpoint=tmp_path / "run", seed=None).shots == first.shots
    for device in noisy(0.2), qml.device("default.mixed"):
        with pytest.raises(ValueError, match="device="):
            learn(device=device, checkpoint=tmp_path / "run", seed=None)


@pytest.mark.parametrize(("method", "delta"), [("iterative", 0.005), ("sampling", 0.03)])
@pytest.mark.parametrize("most", [50, 150, 231])
def test_a_run_that_reached_its_limit_can_be_topped_up(tmp_path, method, delta, most):
    device = qml.device("uhlmann.qubit")
    run = estimate(method, delta, device=device, checkpoint=tmp_path / "run", seed=1)
    with qml.Tracker(device) as tracker:
        with pytest.warns(UserWarning, match="max_shots"):
            run(max_shots=most)
        found = run()
    assert found.shots == tracker.totals["shots"]
    assert abs(found.root_fidelity - np.sqrt(F)) < delta


def test_counts_of_another_circuit_are_not_replayed(tmp_path):
    path = tmp_path / "run"
    learn(device=Metered(), checkpoint=path)
    header, first, second, *rest = records(path)
    assert first["circuit"] != second["circuit"]
    first["circuit"] = second["circuit"]
    path.write_text("".join(json.dumps(line) + "\n" for line in [header, first, second, *rest]))
    with pytest.raises(ValueError, match="whose circuit 0 was another"):
        learn(device=Metered(), checkpoint=path)
