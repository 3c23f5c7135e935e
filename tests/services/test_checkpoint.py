"""Runs that are cut short, and the files that let them go on."""

import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu
from pl_uhlmann.estimation.shallow import inference
from pl_uhlmann.services.checkpoint_file import CheckpointFile

RHO, SIGMA = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
PAIR, F = (RHO, SIGMA, [0], [1]), np.cos(0.45) ** 2
VERSION_1 = Path(__file__).with_name("checkpoint_1.jsonl")  # never to be changed or made again
VERSION_2 = VERSION_1.with_name("checkpoint_2.jsonl")  # nor this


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


def counted(path):
    return [record for record in records(path) if "counts" in record]


def stored_shots(path):
    return sum(sum(record["counts"].values()) for record in counted(path))


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_pays_for_nothing_twice(name, tmp_path):
    path, devices = tmp_path / "run", [Metered(1), Metered(), Metered(0)]
    with pytest.raises(KeyboardInterrupt):
        RUNS[name](device=devices[0], checkpoint=path, seed=None)
    assert stored_shots(path) == sum(devices[0].paid) > 0
    result = RUNS[name](device=devices[1], checkpoint=path, seed=None)
    numbers = [record["number"] for record in counted(path)]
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
    assert len(counted(path)) == 15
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


def test_a_twirled_file_of_version_2_gives_its_result_for_no_shots(tmp_path):
    path = Path(shutil.copy(VERSION_2, tmp_path))
    learned = learn(device=Metered(0), checkpoint=path, calibrate=True, twirls=2)
    assert learned.shots == stored_shots(VERSION_2)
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
        (lambda text: text.replace(b'"version": 1', b'"version": 3'), "needs a later"),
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
        with pytest.raises(ValueError, match="other noise"):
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


@pytest.mark.parametrize("twirls", [None, 2])
@pytest.mark.parametrize("lost", [0, 1, 9])
def test_a_run_resumes_where_the_fit_ends_elsewhere(lost, twirls, monkeypatch, tmp_path):
    """As it can on another processor. The stored counts belong to the stored unitaries."""
    options = {"checkpoint": (path := tmp_path / "run"), "twirls": twirls}
    first, lines = learn(device=Metered(), **options), path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: len(lines) - lost]))
    fitted, turn = inference.fitted, qml.matrix(qml.RX(0.02, 0))
    monkeypatch.setattr(inference, "fitted", lambda *arguments: fitted(*arguments) @ turn)
    before = stored_shots(path)
    again = learn(device=(device := Metered()), **options)
    assert before + sum(device.paid) == first.shots and abs(again.fidelity - F) < 0.04
    if not lost:
        assert again.fidelity == first.fidelity
        assert abs(np.vdot(again.unitary, first.unitary)) == pytest.approx(2, abs=1e-8)


@pytest.mark.parametrize("options", [{"twirls": 2}, {"calibrate": True}])
def test_it_resumes_there_too_if_the_first_circuit_of_a_unitary_failed(
    options, monkeypatch, tmp_path
):
    options = options | {"checkpoint": (path := tmp_path / "run")}
    first, lines = learn(device=Metered(), **options), path.read_text().splitlines(keepends=True)
    del lines[-2 if "twirls" in options else -3]
    path.write_text("".join(lines))
    fitted, turn = inference.fitted, qml.matrix(qml.RX(0.02, 0))
    monkeypatch.setattr(inference, "fitted", lambda *arguments: fitted(*arguments) @ turn)
    assert learn(device=(device := Metered()), **options).shots == first.shots
    assert len(device.paid) == 1


def test_a_file_that_windows_has_locked(monkeypatch, tmp_path):
    def locked(_):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "run").touch()
    monkeypatch.setattr(Path, "read_bytes", locked)
    with pytest.raises(ValueError, match="in use by another run.*left as it is"):
        learn(device=Metered(), checkpoint=tmp_path / "run")


def test_counts_of_another_circuit_are_not_replayed(tmp_path):
    path = tmp_path / "run"
    learn(device=Metered(), checkpoint=path)
    header, notes, first, second, *rest = records(path)
    assert first["circuit"] != second["circuit"]
    first["circuit"] = second["circuit"]
    path.write_text(
        "".join(json.dumps(own) + "\n" for own in [header, notes, first, second, *rest])
    )
    with pytest.raises(ValueError, match="whose circuit 0 differs"):
        learn(device=Metered(), checkpoint=path)


def by_function(rate):
    def flip(op, **_):
        qml.BitFlip(rate, op.wires[1])

    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): flip})
    return qml.add_noise(qml.device("default.mixed"), model)


def on_aer(rate, name="qiskit.aer"):
    aer = pytest.importorskip("qiskit_aer")
    model = aer.noise.NoiseModel()
    if rate:
        model.add_all_qubit_quantum_error(aer.noise.depolarizing_error(rate, 2), "cx")
    return qml.device(name, 2, backend=aer.AerSimulator(noise_model=model))


def on_braket(rate):
    circuits = pytest.importorskip("braket.circuits")
    models = pytest.importorskip("braket.circuits.noise_model")
    criteria = models.GateCriteria(circuits.Gate.CNot)
    model = models.NoiseModel().add_noise(circuits.Noise.BitFlip(rate), criteria)
    return qml.device("braket.local.qubit", 2, backend="braket_dm", noise_model=model)


@pytest.mark.parametrize(
    "machine",
    [by_function, on_aer, lambda rate: on_aer(rate, "qiskit.remote"), on_braket],
    ids=["function", "aer", "remote", "braket"],
)
@pytest.mark.filterwarnings("ignore:.*(noise|Noise).*:UserWarning")
def test_a_checkpoint_knows_what_its_noise_does(machine, tmp_path):
    def run(rate):
        options = {"shots": 30, "device": machine(rate), "checkpoint": tmp_path / "run"}
        return pu.measure_paulis(RHO, 0, **options)

    first, stored = run(0.1), (tmp_path / "run").read_bytes()
    assert run(0.1) == first
    for rate in 0.0, 0.3:
        with pytest.raises(ValueError, match="other noise"):
            run(rate)
    assert (tmp_path / "run").read_bytes() == stored


def test_two_runs_cannot_share_a_file(tmp_path):
    class Crowded(Metered):
        def execute(self, circuits, execution_config=None):
            if not self.paid:
                with pytest.raises(ValueError, match="in use by another run"):
                    learn(device=Metered(0), checkpoint=tmp_path / "run")
            return super().execute(circuits, execution_config)

    learned = learn(device=Crowded(), checkpoint=tmp_path / "run")
    assert learn(device=Metered(0), checkpoint=tmp_path / "run").shots == learned.shots


def test_a_read_only_file_is_replayed_but_nothing_is_spent_beside_it(stored, monkeypatch):
    def refused(*_):
        raise PermissionError("Read-only file system")

    with monkeypatch.context() as patch:  # permissions would not stop a superuser
        patch.setattr("pl_uhlmann.services.checkpoint_file.os.open", refused)
        assert learn(device=Metered(0), checkpoint=stored).shots == stored_shots(stored)
        stored.write_bytes(stored.read_bytes()[:-40])
        with pytest.raises(ValueError, match="cannot be written"):
            learn(device=Metered(0), checkpoint=stored)


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"method": "shallow", "delta": 0.02}, [3000, 20_000]),
        ({"delta": 0.004, "degree": "auto"}, [100, 4000]),
        ({"delta": 0.004, "degree": "auto"}, [10_000]),
    ],
)
def test_shallow_runs_and_searches_are_topped_up_too(options, limits, tmp_path):
    device = qml.device("uhlmann.qubit")
    options = options | {"device": device, "checkpoint": tmp_path / "run", "seed": 1}
    with (
        qml.Tracker(device) as tracker,
        warnings.catch_warnings(record=True, action="always") as seen,
    ):
        for most in limits:
            assert pu.estimate_fidelity(*PAIR, max_shots=most, **options).shots <= most
        found = pu.estimate_fidelity(*PAIR, **options)
        assert pu.estimate_fidelity(*PAIR, **options) == found
    assert len(seen) <= len(limits)
    assert found.shots == tracker.totals["shots"]
    assert abs(found.root_fidelity - np.sqrt(F)) < options["delta"]


def test_a_limited_shallow_run_of_version_1_is_topped_up(tmp_path):
    path = Path(shutil.copy(VERSION_1.with_name("checkpoint_1_shallow.jsonl"), tmp_path))
    before, run = stored_shots(path), estimate("shallow", 0.05, checkpoint=path, seed=1)
    with pytest.warns(UserWarning, match="max_shots"):
        assert run(device=Metered(0), max_shots=2000).shots == before
    found = run(device=(device := Metered()))
    assert found.shots == before + sum(device.paid) == run(device=Metered(0)).shots
    with pytest.raises(ValueError, match="max_shots of at least"):
        run(device=Metered(0), max_shots=1000)


@pytest.mark.parametrize("name_first", [True, False])
def test_a_device_given_by_name_is_a_machine_without_noise(name_first, tmp_path):
    noisy = qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.3)
    first, second = ("default.mixed", noisy)[:: 1 if name_first else -1]
    pu.measure_paulis(RHO, 0, shots=30, device=first, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="other noise"):
        pu.measure_paulis(RHO, 0, shots=30, device=second, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("name", ["default.mixed", "qiskit.aer"])
def test_a_device_given_by_name_resumes(name, tmp_path):
    if name == "qiskit.aer":
        pytest.importorskip("pennylane_qiskit")
    first, second = (
        pu.measure_paulis(RHO, 0, shots=300, device=name, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert first == second


def test_a_file_that_grew_since_it_was_read_is_not_overwritten(tmp_path):
    late = CheckpointFile(tmp_path / "run")
    late.read()
    pu.measure_paulis(RHO, 0, shots=30, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="in use by another run"):
        late.claim()


def test_a_resumed_round_does_not_repeat_the_draws_of_its_first_part(tmp_path):
    """Half of a Bell pair has the same odds in every basis, so equal draws give equal counts."""

    def measure(device):
        options = {"shots": 300_000, "seed": 1, "checkpoint": tmp_path / "run"}
        return pu.measure_paulis([qml.H(0), qml.CNOT([0, 1])], [0], device=device, **options)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            measure(Metered(1))
    assert len({row["0"] for row in measure(Metered()).values()}) == 3


def test_noise_that_is_drawn_anew_for_each_circuit_is_the_same_machine(rng, tmp_path):
    def drift(op, **_):
        qml.RX(rng.normal(0, 0.01), op.wires[0])

    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): drift})
    options = {"device": qml.add_noise(qml.device("default.qubit"), model)}
    first, again = (learn(checkpoint=tmp_path / "run", **options) for _ in range(2))
    assert again.fidelity == first.fidelity


@pytest.mark.parametrize(
    ("name", "sigma", "fidelity"),
    [("iterative", SIGMA, F), ("pure", [qml.RY(1.9, 0)], (1 + np.cos(1.0) * np.cos(1.9)) / 2)],
)
@pytest.mark.parametrize("lost", [0, 3])
def test_a_released_estimate_of_version_2_resumes(name, sigma, fidelity, lost, tmp_path):
    released, path = VERSION_2.with_name(f"checkpoint_2_{name}.jsonl"), tmp_path / "run"
    lines = released.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: len(lines) - lost]))
    found = pu.estimate_fidelity(RHO, sigma, [0], [1], delta=0.1, seed=1, checkpoint=path)
    assert abs(found.root_fidelity - fidelity**0.5) < 0.1
    assert found.shots == stored_shots(path)
    assert lost or path.read_text() == released.read_text()


def test_released_counts_are_read_from_their_checkpoint_and_from_json(tmp_path):
    path = shutil.copy(VERSION_2.with_name("checkpoint_2_paulis.jsonl"), tmp_path)
    stored = json.loads((VERSION_2.parent.parent / "counts/counts_1.json").read_text())
    options = {"shots": 9000, "calibrate": True, "seed": 1, "checkpoint": path}
    assert pu.measure_paulis(RHO, [0, 1], **options) == stored
    found = pu.fidelity_from_counts(stored, np.array([1, 0, 0, 1]) / 2**0.5)
    assert found.lower < (1 + np.sin(1.0)) / 2 < found.upper
