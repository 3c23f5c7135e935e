"""Other vendors' devices. Everything runs locally."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.circuits.gates import ELEMENTARY


def gpu(wires):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return qml.device("lightning.gpu", wires=wires)
    except (qml.exceptions.DeviceError, ImportError, RuntimeError, ValueError) as error:
        pytest.skip(f"lightning.gpu needs the [gpu] extra and an NVIDIA GPU: {error}")


DEVICES = {
    "braket": lambda wires: qml.device(ref.installed("braket.local.qubit"), wires=wires),
    "aer": lambda wires: qml.device(
        ref.installed("qiskit.aer"), wires=wires, backend="aer_simulator_statevector"
    ),
    "kokkos": lambda wires: qml.device(ref.installed("lightning.kokkos"), wires=wires),
    "gpu": gpu,
}
everywhere = pytest.mark.parametrize("make", DEVICES.values(), ids=DEVICES)


@everywhere
@pytest.mark.parametrize("n", [1, 2])
def test_template_and_measurement(rng, make, n):
    rho, sigma = ref.pair(rng, "random", 2**n, 2**n)
    system, purifying = ref.registers(n, n)
    promised = pu.promises(rho.ravel(), sigma.ravel(), system, purifying)
    options = {"delta": 0.3, "work_wires": range(2 * n, 4 * n), **promised}

    def template():
        qml.MottonenStatePreparation(rho.ravel(), system + purifying)
        pu.UhlmannTransform(rho.ravel(), sigma.ravel(), system, purifying, **options)
        return qml.expval(qml.Hermitian(ref.projector(sigma.ravel()), system + purifying))

    def measurement():
        qml.StatePrep(rho.ravel(), system + purifying)
        return pu.fidelity(sigma.ravel(), system, purifying, **options)

    for circuit in (template, measurement):
        value = qml.QNode(circuit, make(4 * n))()
        assert_allclose(value, qml.QNode(circuit, qml.device("uhlmann.qubit"))(), atol=1e-7)
        assert -1e-7 <= ref.fidelity(rho, sigma) - value <= 0.3


def trainable(x, n=1, **options):
    system, purifying = ref.registers(n, n)
    for k in range(n):
        qml.RY(x[k], k)
        qml.CNOT([k, n + k])
    return pu.fidelity(
        np.diag([0.4, 0.3, 0.2, 0.1] if n == 2 else [0.7, 0.3]), system, purifying, **options
    )


@everywhere
@pytest.mark.parametrize("n, gradient", [(1, "circuit"), (2, "envelope")])
def test_parameter_shift(make, n, gradient):
    def slopes(device, method):
        circuit = qml.QNode(
            lambda x: trainable(x, n, degree=3, gradient=gradient), device, diff_method=method
        )
        return ref.gradient("autograd", circuit, [0.8, 2.0][:n])

    expected = slopes(qml.device("default.qubit"), "backprop")
    assert_allclose(slopes(make(4 * n), "parameter-shift"), expected, atol=1e-7)


@everywhere
@pytest.mark.parametrize("n, method", [(1, "iterative"), (1, "phase_estimation"), (2, "sampling")])
@pytest.mark.filterwarnings("ignore:system_wires has")
def test_estimator(make, n, method):
    device = make(4 * n + 5 * (method == "phase_estimation"))
    result = pu.estimate_fidelity(
        qml.RY(1.5, 0), qml.X(n), *ref.registers(n, n),
        delta=0.15, s_min=0.7, confidence=0.9999, method=method, device=device,
    )  # fmt: skip
    assert result.interval[0] <= np.cos(0.75) <= result.interval[1]


def test_an_ibm_fake_backend_with_its_coupling_map_and_noise():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    backend.set_options(seed_simulator=1)
    device = qml.device("qiskit.remote", wires=5, backend=backend, seed_transpiler=1)
    noisy = qml.QNode(lambda: trainable([0.8], degree=3), device, shots=4000)()
    ideal = qml.QNode(lambda: trainable([0.8], degree=3), qml.device("uhlmann.qubit"))()
    assert 0.3 * ideal < noisy < ideal - 0.05


def test_a_device_with_no_seed_of_ours_says_so():
    with pytest.warns(UserWarning, match="seed does not reach"):
        pu.estimate_fidelity(
            [1, 0], [1, 0], [0], [], delta=0.4, device=DEVICES["braket"](2), seed=1
        )


def test_lightning_gpu_lists_all_that_we_send_it():
    module = pytest.importorskip(
        "pennylane_lightning.lightning_gpu", reason="needs the [gpu] extra"
    )
    listed = module.LightningGPU.capabilities
    names = {kind.__name__ for kind in ELEMENTARY}
    assert names <= set(listed.gate_set(differentiable=True))
    assert listed.supports_operation("QubitUnitary")
    assert all(map(listed.supports_observable, ["Prod", "Projector", "SparseHamiltonian"]))


def test_lightning_tensor_gets_no_seed_and_never_truncates(monkeypatch):
    """On a stand-in with that device's options, since the real one needs a GPU."""

    class Tensor(qml.devices.DefaultQubit):
        name, method = "lightning.tensor", "mps"

        def __init__(self, wires, max_bond_dim=1, cutoff=0):
            super().__init__(wires)
            self._max_bond_dim, self._cutoff = max_bond_dim, cutoff

    def circuit():
        qml.RY(1.0, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(np.eye(2) / 2, [0], [1], delta=0)

    make = qml.device
    monkeypatch.setattr(qml, "device", lambda _, wires, **options: Tensor(wires, **options))
    value = qml.QNode(circuit, make("uhlmann.qubit", backend="lightning.tensor"))()
    assert np.isclose(value, (1 + np.sin(1.0)) / 2)
    with pytest.raises(ValueError, match="could truncate"):
        qml.QNode(circuit, make("uhlmann.qubit", backend=Tensor(2)))()


def test_the_check_for_accelerators_passes_on_kokkos(monkeypatch, capsys):
    pytest.importorskip("pennylane_lightning.lightning_kokkos")
    if not (folder := Path(__file__).parents[2] / "benchmarks").exists():
        pytest.skip("needs the repository")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("sys.argv", ["accelerator.py", "lightning.kokkos", "--wires", "6"])
    with pytest.raises(SystemExit, match="^0$"):
        runpy.run_path(str(folder / "accelerator.py"), run_name="__main__")
    assert capsys.readouterr().out.count("times as fast as the CPU") == 2
