"""Work too large is refused at once, and a seed works or warns."""

import warnings

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann._checks import available_memory

LAYOUTS = {
    "v2": ("0::/pod/own", "pod", "memory.max", "memory.current", "inactive_file"),
    "v1": (
        "3:cpu:/\n2:memory:/hidden",
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


@pytest.mark.parametrize("membership, folder, limit, usage, cache", LAYOUTS.values(), ids=LAYOUTS)
def test_a_containers_own_use_counts(tmp_path, membership, folder, limit, usage, cache):
    group = f"sys/fs/cgroup/{folder}"
    files = {
        "proc/self/cgroup": membership,
        f"{group}/{limit}": "1000",
        f"{group}/{usage}": "900",
        f"{group}/memory.stat": f"anon 850\n{cache} 50\n",
        f"{group}/own/{limit}": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 150


def wide(count=40):
    for wire in range(count):
        qml.H(wire)


def on(device, body, measure, **options):
    return lambda: qml.QNode(lambda: (body(), measure())[1], qml.device(device), **options)()


def exact():
    return pu.fidelity([1, 0], [0], delta=0)


TOO_LARGE = {
    "backprop": on("uhlmann.qubit", lambda: (wide(), wide()), exact, diff_method="backprop"),
    "pure body": on("uhlmann.mixed", lambda: (wide(), wide()), exact),
    "noisy body": on(
        "uhlmann.mixed",
        lambda: (qml.BitFlip(0.1, 0), qml.BasicEntanglerLayers(np.ones((1, 40)), range(40))),
        lambda: pu.fidelity(wide, range(40), delta=0),
    ),
    "matrix": on("uhlmann.qubit", lambda: wide(20), lambda: qml.density_matrix(range(20))),
    "matrix beside": lambda: qml.QNode(
        lambda: (wide(20), (exact(), qml.state()))[1], qml.device("uhlmann.mixed")
    )(),
    "copies": on(
        "uhlmann.mixed",
        lambda: pu.UhlmannTransform(pu.Copies(wide), pu.Copies(wide), range(39), [39]),
        lambda: qml.probs(39),
    ),
    "minimal": lambda: pu.math.minimal_purification(np.eye(2) / 2, purifying_dim=2**45),
    "projector": lambda: pu.math.canonical_purification(np.eye(1, 2**20)[0]),
    "promises": lambda: pu.promises(wide, wide, range(20), range(20, 40)),
    "collective": lambda: pu.estimate_fidelity(
        pu.Copies(wide), pu.Copies(wide), range(39), [39], delta=0.3, method="collective"
    ),
    "readout": on(
        "uhlmann.qubit",
        lambda: pu.SqrtAmplitudeEstimation(qml.H(0), [1, 0], [0], range(1, 45)),
        lambda: qml.probs(range(1, 45)),
    ),
    "exponential": lambda: pu.UhlmannTransform(
        qml.evolve(qml.X(0) + qml.prod(*map(qml.Z, range(30))), 1.0), qml.H(0), range(30), []
    ),
    "kraus": lambda: pu.Channel(wide).kraus,
}


@pytest.mark.parametrize("work", TOO_LARGE.values(), ids=TOO_LARGE)
def test_refused_with_its_size(work):
    with pytest.raises(pu._checks.TooLargeError, match="GiB"):
        work()


def test_a_small_density_matrix_needs_no_vector_on_its_many_purifying_wires():
    op = pu.UhlmannTransform(np.eye(2) / 2, qml.H(0), [0], range(1, 50))
    assert sum(np.size(p) for p in op.data) == 4


@pytest.mark.parametrize("name, extra", [("braket.none", "braket"), ("qiskit.none", "qiskit")])
def test_a_missing_plugin_names_its_extra(name, extra):
    with pytest.raises(qml.exceptions.DeviceError, match=rf"\[{extra}\]"):
        pu.estimate_fidelity([1, 0], [1, 0], [0], [], delta=0.4, device=name)


NAMES = ["default.qubit", "default.mixed", "lightning.qubit", "lightning.kokkos", "uhlmann.mixed"]
SEEDED = {
    name: lambda name=name: ref.installed(name)
    for name in [*NAMES, "reference.qubit", "qiskit.aer"]
}
SEEDED |= {
    f"{name} made": lambda name=name: qml.device(ref.installed(name), wires=4) for name in NAMES
}
SEEDED |= {
    "expanded": lambda: pu.expand_fidelity(qml.device("default.qubit")),
    "compiled": lambda: qml.transforms.merge_rotations(qml.device("lightning.qubit")),
    "backend": lambda: qml.device("uhlmann.qubit", backend=qml.device("lightning.qubit")),
    "backend by name": lambda: qml.device("uhlmann.qubit"),
}
UNSEEDED = {
    "braket": lambda: ref.installed("braket.local.qubit"),
    "aer made": lambda: qml.device(ref.installed("qiskit.aer"), wires=4),
    "key": lambda: qml.device("default.qubit", seed=pytest.importorskip("jax").random.PRNGKey(0)),
}


def learnt(device, seed):
    states = [qml.RY(1.0, 0), qml.CRX(2.0, [0, 1])], qml.RX(0.7, 1)
    return pu.transform_by_tomography(
        *states, [0], [1], copies=900, device=device, seed=seed
    ).fidelity


@pytest.mark.parametrize("make", SEEDED.values(), ids=SEEDED)
def test_a_seed_works(make):
    device = make()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "seed does not reach")
        assert learnt(device, 1) == learnt(device, 1) == learnt(make(), 1) != learnt(device, 2)


@pytest.mark.parametrize("make", UNSEEDED.values(), ids=UNSEEDED)
def test_or_it_warns(make):
    with pytest.warns(UserWarning, match="seed does not reach"):
        learnt(make(), 1)


def test_our_devices_seed_reaches_a_backend_that_was_made():
    def samples(seed):
        device = qml.device("uhlmann.qubit", backend=qml.device("default.qubit"), seed=seed)
        return qml.QNode(lambda: (qml.H(0), qml.sample(wires=0))[1], device, shots=50)().tolist()

    assert samples(1) == samples(1) != samples(2)
    jax = pytest.importorskip("jax")
    assert samples(jax.random.key(1)) == samples(jax.random.key(1))


@pytest.mark.parametrize("name", ["qiskit.aer", "braket.local.qubit"])
def test_plugins_by_name(name):
    ref.installed(name)
    result = pu.estimate_fidelity(
        qml.RY(1.5, 0), qml.X(1), [0], [1], delta=0.15, s_min=0.7, confidence=0.9999, device=name
    )
    assert result.interval[0] <= np.cos(0.75) <= result.interval[1]
    states = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.X(0), qml.H(1)]
    assert_allclose(pu.fidelity_matrix(states, [0], [1], backend=name)[0, 1], np.sin(0.5) ** 2)

    @qml.qnode(qml.device("uhlmann.qubit", backend=name))
    def circuit(x):
        qml.RY(x, 0)
        qml.H(1)
        return pu.fidelity([0, 1], [0], delta=0)

    assert_allclose(circuit(1.0), np.sin(0.5) ** 2)
    with pytest.raises(qml.exceptions.DeviceError, match="no adjoint method.*backprop"):
        ref.gradient("autograd", circuit, 1.0)


def test_a_newcomers_slips_get_a_remedy():
    with pytest.raises(qml.exceptions.DeviceError, match="backend='MPS' is no.* or \"mps\""):
        qml.device("uhlmann.qubit", backend="MPS")
    with pytest.raises(ValueError, match="got function.*circuits, use pu.fidelity_matrix"):
        pu.math.fidelity(lambda: qml.H(0), [1, 0])
    with pytest.raises(ValueError, match="system_wires make that 2 × 2. List every wire"):
        pu.promises(np.eye(4) / 4, [1, 0], [0], [1])
    with pytest.raises(ValueError, match="not unitary.*Hamiltonian"):
        pu.promises(qml.X(0) + qml.Z(0), [1, 0], [0], [1])


def test_an_error_names_the_callers_own_argument():
    with pytest.raises(ValueError, match="unitary must be one of"):
        pu.merge_state(np.eye(8)[0], (1, 1, 1), ebits=0, unitary="Haar", delta=0.1)
    with pytest.raises(ValueError, match="encoder must be one of"):
        pu.transmit_entanglement(qml.BitFlip(0.1, 0), "Haar", message_qubits=1, delta=0.1)
    with pytest.raises(ValueError, match="circuit must be a circuit, got ndarray"):
        pu.Channel.from_stinespring(np.eye(2), [0], [0])


def test_more_slips_of_a_newcomer():
    with pytest.raises(ValueError, match="got NoneType.*function uncalled"):
        pu.process_fidelity(None, qml.X(0))
    with pytest.raises(TypeError, match='max_bond_dim .* Give backend="mps"'):
        qml.device("uhlmann.qubit", max_bond_dim=4)


def test_slips_in_returning_a_fidelity():
    def run(measure):
        return qml.QNode(lambda: (qml.RY(1.0, 0), measure())[1], qml.device("uhlmann.qubit"))()

    with pytest.warns(UserWarning, match="purifying_wires is the number.* as in delta=0.01"):
        assert_allclose(run(lambda: pu.fidelity([1, 0], [0], 0.01, delta=0)), np.cos(0.5) ** 2)
    with pytest.raises(AttributeError, match="itself a measurement.*without qml.expval"):
        run(lambda: qml.expval(pu.fidelity([1, 0], [0], delta=0)))


def test_purifying_wires_that_an_outer_circuit_has_used():
    flip = pu.purify(lambda: qml.BitFlip(0.2, 0), [1])
    for nested in qml.ctrl(flip, 2), pu.purify(flip, [2]):
        with pytest.warns(UserWarning, match=r"purifying_wires \[1\] were used before this"):
            qml.tape.make_qscript(lambda nested=nested: (flip(), nested()))()

    @qml.qnode(qml.device("uhlmann.qubit"))
    def as_states():
        flip()
        pu.UhlmannTransform(flip, flip, [0], [1], delta=0)
        return pu.fidelity(flip, [0], delta=0)

    assert np.isclose(as_states(), 1)


def test_a_protocols_channel_on_other_wires_in_a_doubtful_order():
    channel = [qml.AmplitudeDamping(0.5, 6), qml.PhaseFlip(0.01, 5)]
    with pytest.warns(UserWarning, match=r"rising order, \[5, 6\], though it first uses"):
        pu.PetzRecovery(channel, np.eye(4) / 4, ["x", "y"], delta=0)
