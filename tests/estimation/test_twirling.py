"""Random Pauli frames, which let calibration see the coherent errors of two-qubit gates."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.circuits.twirling import in_clifford_pairs, twirled

RHO = [qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RX(0.7, 0), qml.CZ([0, 1]), qml.RY(0.4, 1)]
SIGMA = [qml.RY(1.9, 0), qml.CRY(2.4, [0, 1]), qml.RX(2.0, 1)]


def test_a_frame_leaves_the_circuit_as_it_is(rng):
    ops = [*RHO, qml.CRZ(0.3, [1, 0]), qml.IsingXX(0.5, [0, 1]), qml.CPhase(0.9, [0, 1])]
    wanted, frames = qml.matrix(qml.tape.QuantumScript(ops), [0, 1]), set()
    for _ in range(20):
        frame = twirled(in_clifford_pairs(ops), rng, lambda _: [])
        frames.add(str(frame))
        assert {op.name for op in frame if len(op.wires) == 2} == {"CNOT", "CZ"}
        assert_allclose(abs(np.vdot(qml.matrix(qml.tape.QuantumScript(frame), [0, 1]), wanted)), 4)
    assert len(frames) == 20


def test_twirling_takes_circuits_and_no_more_shots():
    device, options = qml.device("lightning.qubit"), {"shots": 20_000, "calibrate": True, "seed": 1}
    plain = pu.learn_transform(RHO, SIGMA, [0], [1], **options)
    with qml.Tracker(device) as tracker:
        learned = pu.learn_transform(RHO, SIGMA, [0], [1], device=device, twirls=3, **options)
    assert learned.circuits == tracker.totals["executions"] == 3 * (plain.circuits - 6) + 6
    assert 19_900 < learned.shots == tracker.totals["shots"] <= 20_000
    assert abs(learned.fidelity - pu.fidelity_bounds(RHO, SIGMA, [0]).lower) < 0.03


def test_the_quote_counts_the_circuits():
    device, options = (
        qml.device("lightning.qubit"),
        {"delta": 0.1, "method": "shallow", "twirls": 2},
    )
    with qml.Tracker(device) as tracker:
        pu.estimate_fidelity(RHO, SIGMA, [0], [1], device=device, seed=1, **options)
    quote, plain = (pu.estimate_cost(1, 1, **options | {"twirls": n}) for n in (2, None))
    assert tracker.totals["executions"] <= quote.circuits == 2 * plain.circuits
    assert quote.queries == plain.queries and "circuits" in str(quote)
    with pytest.raises(ValueError, match='twirls needs method="shallow"'):
        pu.estimate_fidelity(RHO, SIGMA, [0], [1], delta=0.1, twirls=4)
    with pytest.raises(ValueError, match="or fewer twirls"):
        pu.learn_transform(RHO, SIGMA, [0], [1], shots=1000, twirls=100)


def test_calibration_then_sees_a_coherent_error():
    """With no purifying wire, F is the overlap that three circuits measure."""
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.RZ(0.1, op.wires[0])})
    device = qml.add_noise(qml.device("default.qubit"), model)
    rho, sigma = ([qml.H(0), qml.RZ(x, 0), qml.CNOT([0, 1])] for x in (0.0, 1.2))
    true = np.cos(0.6) ** 2
    options = {"shots": 10**6, "device": device, "calibrate": True, "seed": 1}
    plain, framed = (
        pu.learn_transform(rho, sigma, [0, 1], [], twirls=n, **options).fidelity
        for n in (None, 100)
    )
    assert abs(plain - true) > 0.04 and abs(framed - true) < 0.015


def test_ibms_compiler_keeps_the_frames(monkeypatch):
    runtime, aer = map(pytest.importorskip, ["qiskit_ibm_runtime", "qiskit_aer"])
    jobs, run = [], runtime.SamplerV2.run
    monkeypatch.setattr(
        runtime.SamplerV2, "run", lambda self, pubs, **o: jobs.append(pubs) or run(self, pubs, **o)
    )
    device = qml.device("qiskit.remote", 2, backend=aer.AerSimulator(), optimization_level=3)
    bell = [qml.H(0), qml.CNOT([0, 1])]
    assert (
        pu.learn_transform(bell, bell, [0, 1], [], shots=800, device=device, twirls=8).fidelity == 1
    )
    assert {circuit.count_ops()["cx"] for circuit in jobs[0]} == {2}
    assert len({str(circuit) for circuit in jobs[0]}) > 4
