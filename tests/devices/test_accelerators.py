"""Lightning on a GPU, played by a stand-in."""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from array_calls import chain
from lightning_stand_in import StandIn
from numpy.testing import assert_allclose

import pl_uhlmann as pu

MATRICES = [ref.sgn(ref.gaussian(np.random.default_rng(k), 4, 4)) for k in range(2)]


def body(x):
    qml.RY(x[0], 0)
    qml.QubitUnitary(MATRICES[0], [0, 1])
    qml.ControlledPhaseShift(x[1], [1, 0])
    qml.QubitUnitary(MATRICES[1], [2, 0])
    qml.PhaseShift(x[2], 2)
    qml.SingleExcitation(x[0], [1, 2])
    qml.QFT([0, 1]), qml.QFT([0, 1, 2])


MEASUREMENTS = {
    "fidelity": lambda: pu.fidelity(np.array([[0.7, 0.2j], [-0.2j, 0.3]]), [0], delta=0),
    "mean": lambda: qml.expval(qml.X(0) @ qml.Y(2)),
}


@pytest.mark.parametrize("c_dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("measure", MEASUREMENTS.values(), ids=MEASUREMENTS)
def test_lightning_gpu_is_sent_no_matrix_that_it_would_store(measure, c_dtype):
    def circuit(x):
        body(x)
        return measure()

    gpu, sizes = StandIn("lightning.gpu", 3, c_dtype=c_dtype), set()
    node = qml.QNode(circuit, qml.device("uhlmann.qubit", backend=gpu))
    plain = qml.QNode(circuit, qml.device("uhlmann.mixed"))
    for x in qml.numpy.array([[0.3, 0.8, 1.1], [0.9, 0.2, 2.0]]):
        assert_allclose(node(x), plain(x), atol=1e-6)
        assert_allclose(qml.grad(node)(x), qml.grad(plain)(x), atol=1e-6)
        sizes.add(len(gpu.stored))
    assert len(sizes) == 1


def test_the_stand_in_mixes_up_two_matrices_as_lightning_gpu_does():
    ops = qml.tape.make_qscript(body)([0.3, 0.8, 1.1]).operations[:4]
    tape = qml.tape.QuantumScript(ops, [qml.expval(qml.X(0))], trainable_params=[0])
    gpu, cpu = (StandIn(f"lightning.{kind}", 3) for kind in ("gpu", "kokkos"))
    assert abs(gpu.compute_derivatives(tape)[0] - cpu.compute_derivatives(tape)[0]) > 0.01


def test_the_state_keeps_its_phase_and_an_estimator_stores_nothing():
    def circuit():
        body([0.3, 0.8, 1.1])
        return qml.state()

    gpu = StandIn("lightning.gpu", 3, seed=1)
    found = qml.QNode(circuit, qml.device("uhlmann.qubit", backend=gpu))()
    assert_allclose(found, qml.QNode(circuit, qml.device("default.qubit"))(), atol=1e-12)
    pu.measure_paulis(lambda: body([0.3, 0.8, 1.1]), 0, shots=30, device=gpu)
    assert {number for _, number in gpu.stored} == {0}
    gpu, rho = (
        StandIn("lightning.gpu", 6, seed=1),
        [qml.H(0), qml.CNOT([0, 1]), qml.PhaseShift(0.3, 0)],
    )
    pu.estimate_fidelity(
        rho, [qml.RY(1.9, 0), qml.CNOT([0, 1])], 0, 1, delta=0.3, s_min=0.4, device=gpu
    )
    assert {number for _, number in gpu.stored} == {0}


@pytest.mark.parametrize("system", [[0], [0, 1]])
def test_a_backends_envelope_gradient_has_the_circuits_phases(system):
    def circuit(x):
        body(x)
        target = [qml.RY(x[1], 0), qml.QubitUnitary(MATRICES[1], [0, 1]), qml.CRX(x[2], [0, 2])]
        return pu.fidelity(target, system, degree=3, gradient="envelope")

    device = qml.device("uhlmann.qubit", backend="lightning.qubit")
    adjoint = qml.QNode(circuit, device, diff_method="adjoint")
    gates, x = qml.QNode(circuit, qml.device("default.qubit")), qml.numpy.array([0.3, 0.8, 1.1])
    assert_allclose(qml.grad(adjoint)(x), qml.grad(gates)(x), atol=1e-8)


@pytest.mark.parametrize("system", [range(14), range(3), [16, 2]])
def test_a_gradient_simulates_once_and_holds_five_vectors(system):
    class OffTheHost(StandIn):
        """What it allocates itself would be on the GPU."""

        def unseen(self, method, *args):
            peaks.append(tracemalloc.get_traced_memory()[1])
            found = method(*args)
            tracemalloc.reset_peak()
            return found

        def execute(self, *args, **_):
            return self.unseen(super().execute, *args)

        def compute_derivatives(self, *args):
            return self.unseen(super().compute_derivatives, *args)

    def circuit(x):
        chain(x, 17)
        return pu.fidelity(lambda: chain(0.33, 17), system, delta=0)

    gpu, peaks, x = OffTheHost("lightning.gpu", 17), [], qml.numpy.array(0.3)
    node = qml.QNode(circuit, qml.device("uhlmann.qubit", backend=gpu))
    tracemalloc.start()
    gradient = qml.grad(node)(x)
    tracemalloc.stop()
    assert gpu.log == {"simulations": 2, "vectors out": 2, "vectors in": 1}
    assert max(peaks) < (5 + 1) * 16 * 2**17  # the device's own vector is traced too
    assert_allclose(gradient, qml.grad(qml.QNode(circuit, qml.device("uhlmann.qubit")))(x))


def test_the_guard_asks_the_host_for_five_vectors_at_most(monkeypatch):
    @qml.qnode(qml.device("uhlmann.qubit", backend=StandIn("lightning.gpu", 17)))
    def circuit(x):
        chain(x, 17)
        return pu.fidelity(np.eye(2) / 2, [0], delta=0)

    monkeypatch.setattr("pl_uhlmann._checks.ALWAYS_FITS", 0)
    monkeypatch.setattr("pl_uhlmann._checks.available_memory", lambda: 5 * 16 * 2**17)
    assert np.isfinite(qml.grad(circuit)(qml.numpy.array(0.3)))
    monkeypatch.setattr("pl_uhlmann._checks.available_memory", lambda: 2 * 16 * 2**17)
    with pytest.raises(MemoryError, match="Simulating 17 wires"):
        circuit(0.3)


def test_the_vectors_of_one_tape_do_not_serve_another_with_the_same_hash():
    """PennyLane's hash skips the middle of a long array, where these two states differ."""
    device = qml.device("uhlmann.qubit", backend=qml.device("lightning.qubit"))

    def tape(x, index):
        ops = [qml.StatePrep(np.eye(1, 2**11, index)[0], range(11)), qml.RY(x, 0)]
        return qml.tape.QuantumScript(
            ops, [pu.fidelity(np.diag([1.0, 0]), [0], range(1, 11), delta=0)]
        )

    def both(x):
        tapes = [tape(x, index) for index in (500, 1500)]
        first, second = qml.execute(tapes, device, diff_method="adjoint", cache=False)
        return first + 3 * second  # cos²(x/2) + 3 sin²(x/2)

    assert_allclose(qml.grad(both)(qml.numpy.array(0.7)), np.sin(0.7))
