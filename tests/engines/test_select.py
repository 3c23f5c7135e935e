"""The choice by cost: independent blocks, closed forms, and what is said before long work."""

import tracemalloc
from functools import partial

import chains
import numpy as np
import pennylane as qml
import psutil
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann import _checks
from pl_uhlmann.engines.dense import network

PAIRS = [(0, 11), (1, 2), (3, 4), (5, 6), (7, 8), (9, 10)]


def noisy_pair(x, p, wires):
    for _ in range(4):
        qml.RY(x, wires[0])
        qml.CNOT(wires)
        qml.RX(0.3, wires[1])
        for wire in wires:
            qml.DepolarizingChannel(p, wire)


def noisy_pairs(x, p):
    for k, wires in enumerate(PAIRS):
        noisy_pair(x + 0.1 * k, p, wires)


@qml.qnode(qml.device("default.mixed"))
def density_of_pair(x, p):
    noisy_pair(x, p, (0, 1))
    return qml.density_matrix([0, 1])


def product_of_pairs(x, p=0.02):
    each = ((density_of_pair(x + k / 10, p), density_of_pair(0.5 + k / 10, 0.05)) for k in range(6))
    return np.prod([ref.density_fidelity(*pair) for pair in each])


@pytest.fixture
def no_large_matrix(monkeypatch):
    def guarded(matrix, *args, _eigh=np.linalg.eigh):
        assert matrix.shape[-1] <= 64
        return _eigh(matrix, *args)

    monkeypatch.setattr(np.linalg, "eigh", guarded)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "uhlmann.mixed"])
@pytest.mark.parametrize("options, delta", [({"backend": "mps"}, 0.01), ({}, 0)])
def test_blocks_that_share_no_gate_are_exact_factors(no_large_matrix, name, options, delta):
    @qml.qnode(qml.device(name, **options))
    def circuit(x):
        noisy_pairs(x, 0.02)
        found = pu.fidelity(lambda: noisy_pairs(0.5, 0.05), range(12), delta=delta)
        return found, qml.expval(qml.Z(11))

    value, mean = circuit(0.45)
    assert_allclose(value, product_of_pairs(0.45), atol=1e-10)
    assert_allclose(mean, np.diag(density_of_pair(0.45, 0.02)).real @ [1, -1, 1, -1], atol=1e-10)
    slope = ref.gradient("autograd", lambda x: circuit(x)[0], np.array(0.45))
    assert_allclose(slope, ref.finite_difference(product_of_pairs, 0.45), rtol=1e-6)


def test_bounds_and_kernels_take_the_blocks_apart_too(no_large_matrix):
    states = [lambda: noisy_pairs(0.45, 0.02), lambda: noisy_pairs(0.5, 0.05)]
    exact, bounds = product_of_pairs(0.45), pu.fidelity_bounds(*states, range(12))
    assert bounds.lower <= exact <= bounds.upper <= bounds.lower + 1e-6
    for options in {}, {"backend": "mps", "delta": 0.01}:
        assert_allclose(pu.fidelity_matrix(states, range(12), **options)[0, 1], exact, atol=1e-10)


def test_a_gate_of_the_target_alone_joins_two_blocks():
    def flipped(p):
        return [qml.BitFlip(p, wire) for wire in range(30)]

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit():
        flipped(0.1)
        return pu.fidelity(lambda: (flipped(0.2), qml.CNOT([0, 29])), range(30), delta=0)

    first, second = np.kron([0.9, 0.1], [0.9, 0.1]), np.kron([0.8, 0.2], [0.8, 0.2])[[0, 1, 3, 2]]
    single = 0.72**0.5 + 0.02**0.5
    assert_allclose(circuit(), (np.sqrt(first * second).sum() * single**28) ** 2, rtol=1e-12)


def test_pure_blocks_need_no_long_vector():
    def pairs(x):
        for wire in range(20):
            qml.RY(x, wire)
            qml.CNOT([wire, 39 - wire])
        for wire in range(20):  # so that all the wires are in use at once
            qml.Z(39 - wire)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        pairs(x)
        return pu.fidelity(lambda: pairs(0.5), range(20), delta=0)

    assert_allclose(circuit(0.6), np.cos(0.05) ** 40)
    slope = qml.grad(circuit)(qml.numpy.array(0.6))
    assert_allclose(slope, -20 * np.cos(0.05) ** 39 * np.sin(0.05))


def test_blocks_at_zero_noise_have_the_derivative_from_inside():
    @qml.qnode(qml.device("uhlmann.qubit", backend="mps"))
    def circuit(p):
        noisy_pairs(0.45, p)
        return pu.fidelity(lambda: noisy_pairs(0.5, 0.05), range(12), delta=0.01)

    assert qml.grad(circuit)(qml.numpy.array(0.0)) > 1e3  # F rises as a square root


def test_a_circuit_of_finite_degree_is_not_taken_for_its_blocks():
    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit():
        for wire in range(9):
            qml.BitFlip(0.1, wire)
        return pu.fidelity(lambda: [qml.BitFlip(0.2, w) for w in range(9)], range(9), degree=3)

    assert circuit() < 0.5 * (0.72**0.5 + 0.02**0.5) ** 18


def flips(p):
    return [qml.BitFlip(p, wire) for wire in range(9)]


def test_a_circuit_at_a_positive_delta_is_not_taken_for_its_blocks():
    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit():
        flips(0.1), flips(0.0)
        return pu.fidelity(lambda: (flips(0.2), flips(0.0)), range(9), delta=0.5, rank=1)

    assert circuit() < 0.9 * (0.72**0.5 + 0.02**0.5) ** 18


def test_blocks_are_kept_whole_for_a_postselection_or_two_systems():
    @qml.qnode(qml.device("uhlmann.mixed"), shots=1000, postselect_mode="hw-like")
    def selected():
        flips(0.1), flips(0.0)
        qml.measure(8, postselect=1)
        return pu.fidelity(lambda: (flips(0.2), flips(0.0)), range(9), delta=0), qml.sample(wires=0)

    assert len(selected()[1]) < 200

    @qml.qnode(qml.device("uhlmann.mixed"))
    def two_systems():
        flips(0.1), flips(0.0), qml.X(0)
        target = qml.tape.QuantumScript(qml.tape.make_qscript(lambda: flips(0.1) + flips(0.0))())
        return [pu.fidelity(target, wires, delta=0) for wires in (range(9), range(1, 9))]

    assert_allclose(two_systems(), [0.36, 1])


@pytest.mark.parametrize("count, noise", [(3, 0.1), (5, None)])
def test_the_petz_map_of_a_code_leaves_its_work_wires_out(count, noise):
    code = np.eye(2**count)[:, [0, -1]]
    channel = pu.Channel([qml.AmplitudeDamping(0.1, wire) for wire in range(count)])
    recovery = pu.math.petz_map(channel, code @ code.T / 2)

    def circuit(x, by_kraus=False):
        qml.RY(x, 0)
        for wire in range(1, count):
            qml.CNOT([0, wire])
        for wire in range(count if noise else 0):
            qml.AmplitudeDamping(noise, wire)
        if by_kraus:
            qml.QubitChannel(list(recovery), range(count))
        else:
            pu.PetzRecovery(channel, code @ code.T / 2, range(count), delta=0)
        return qml.expval(qml.Z(0))

    ours, stock = (qml.QNode(circuit, qml.device(n)) for n in ("uhlmann.qubit", "default.mixed"))
    tracemalloc.start()
    value, slope = ours(0.4), qml.grad(ours)(qml.numpy.array(0.4))
    of_batch = ours(np.array([0.4, 0.9]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(value, stock(0.4, True), atol=1e-9)
    assert_allclose(slope, ref.finite_difference(lambda x: stock(x, True), 0.4), atol=1e-7)
    assert peak < 100e6
    assert_allclose(of_batch, [value, stock(0.9, True)], atol=1e-9)


def ring(x, count, p=0.01):
    qml.StronglyEntanglingLayers(np.full((2, count, 3), x), range(count))
    for wire in list(range(count)) * 3:
        qml.DepolarizingChannel(p, wire)


def on_device(count, target, name="uhlmann.mixed"):
    def circuit():
        ring(0.1, count)
        return pu.fidelity(target, range(count), delta=0)

    return qml.QNode(circuit, qml.device(name))()


LONG = {
    "mixed": lambda: on_device(12, lambda: ring(0.2, 12)),
    "qubit": lambda: on_device(12, lambda: ring(0.2, 12), "uhlmann.qubit"),
    "kernel": lambda: pu.fidelity_matrix([lambda: ring(0.1, 12), lambda: ring(0.2, 12)], range(12)),
    "process": lambda: pu.process_fidelity(lambda: ring(0.1, 6), lambda: ring(0.2, 6)),
    "worst case": lambda: pu.channel_fidelity(lambda: ring(0.1, 5), lambda: ring(0.2, 5)),
}


@pytest.fixture
def no_simulation(monkeypatch):
    monkeypatch.setattr(_checks, "available_memory", lambda: 2**34)
    monkeypatch.setattr(network.Network, "contract", None)


@pytest.mark.parametrize("case", LONG)
def test_long_work_says_so_before_it_starts(no_simulation, case):
    with pytest.raises(pu.UhlmannWarning, match=r"will take roughly \d+ min.*far sooner"):
        LONG[case]()  # the tests turn a warning into an error


def test_work_that_cannot_fit_is_refused_before_any_word_of_its_time():
    chain = [qml.H(0), *(qml.CNOT([wire, wire + 1]) for wire in range(99))]
    with pytest.raises(pu.TooLargeError, match="Simulating 100 wires"):
        qml.device("uhlmann.qubit").execute(qml.tape.QuantumScript(chain, [qml.sample()], 10))


def test_a_short_entangled_part_of_a_chain_gives_no_warning_for_the_rest(rng):
    ops = []
    for layer in range(16):
        ops += [qml.Rot(*6 * rng.random(3), wire) for wire in range(14)]
        ops += [qml.CNOT([wire, wire + 1]) for wire in range(layer % 2, 13, 2)]
    ops += [qml.H(14), *(qml.CNOT([wire, wire + 1]) for wire in range(14, 79))]
    ops += [qml.IsingZZ(0.3, [wire, wire + 1]) for _ in range(20) for wire in range(14, 79)]
    tape = qml.tape.QuantumScript(ops, [qml.expval(qml.Z(14) @ qml.Z(79))])
    device = qml.device("uhlmann.qubit", backend="mps", max_bond_dim=256)
    assert qml.execute([tape], device)[0] == pytest.approx(1)


def decoded(count):
    code = np.eye(2**count)[:, [0, -1]]
    damping = pu.Channel([qml.AmplitudeDamping(0.1, wire) for wire in range(count)])

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit():
        qml.StatePrep(code.T.ravel() / 2**0.5, ["reference", *range(count)])
        pu.UhlmannDecoder(damping, code, range(count), ["message"])
        return qml.probs(["reference", "message"])

    return circuit()


def test_a_long_closed_form_says_so_before_it_starts(no_simulation):
    with pytest.raises(pu.UhlmannWarning, match="Simulating density matrices will take roughly"):
        decoded(10)


def on_chain(wires, layers, system, channel=None, **options):
    angles, others = chains.nearby_angles(layers, wires)

    @qml.qnode(qml.device("uhlmann.qubit", backend="mps", **options))
    def circuit():
        chains.brickwork(angles, channel, 0.01)
        return pu.fidelity(
            lambda: chains.brickwork(others[:1] if channel else others), system, delta=0
        )

    return circuit()


def bounded(wires):
    rho, sigma = (
        partial(chains.brickwork, own, qml.DepolarizingChannel, 0.01)
        for own in chains.nearby_angles(2, wires)
    )
    return pu.fidelity_bounds(rho, sigma, range(wires), tolerance=1e-3, progress=False)


@pytest.mark.parametrize(
    ("work", "patience", "words"),
    [
        (lambda: on_chain(30, 40, range(15), max_bond_dim=128), 3, "bond dimension stays at"),
        (lambda: on_chain(60, 12, range(20, 40)), 30, "cuts the chain in 2 places"),
        (lambda: on_chain(100, 18, range(100), qml.DepolarizingChannel), 30, "A mean over a noisy"),
        (lambda: bounded(20), 0.3, "The search for bounds on F along 20 sites"),
    ],
    ids=["gates", "layout", "mean", "search"],
)
def test_a_chain_says_so_once_its_bonds_show_that_it_will_take_long(
    monkeypatch, work, patience, words
):
    monkeypatch.setattr(_checks, "available_memory", lambda: 2**34)
    monkeypatch.setattr(_checks, "PATIENCE", patience)
    with pytest.raises(pu.UhlmannWarning, match=f"{words}.*will take roughly"):
        work()


def test_a_long_search_warns_only_once(monkeypatch):
    monkeypatch.setattr(_checks, "PATIENCE", 0)
    with pytest.warns(pu.UhlmannWarning) as caught:
        bounded(14)
    assert sum("The search for bounds" in str(own.message) for own in caught) == 1


def test_arrays_say_so_too(monkeypatch, rng):
    monkeypatch.setattr(_checks, "PATIENCE", 0)
    rho, sigma = ref.density(rng, 4), ref.density(rng, 4)
    for given in rho, rho[None]:
        with pytest.warns(pu.UhlmannWarning, match="Comparing states of dimension 4"):
            pu.math.fidelity(given, sigma)
    with pytest.warns(pu.UhlmannWarning, match="Reading a density matrix of side 4"):
        pu.fidelity(rho, [0, 1], delta=0)


def test_a_target_that_does_not_fit_is_refused_before_the_body_is_simulated(no_simulation):
    with pytest.raises(pu.TooLargeError, match="Simulating 40 wires"):
        on_device(4, lambda: qml.StronglyEntanglingLayers(np.ones((1, 40, 3)), range(40)))


def test_channels_that_do_not_fit_are_refused_before_either_is_simulated(monkeypatch):
    monkeypatch.setattr("pl_uhlmann.analysis.channels.kraus_of", None)
    with pytest.raises(pu.TooLargeError, match="density matrix on 20 wires"):
        pu.channel_fidelity(qml.QFT(range(10)), lambda: ring(0.2, 10))


def deep(x, p=0.01, layers=100):
    for _ in range(layers):
        for wire in range(4):
            qml.RY(x, wire)
            qml.CNOT([wire, (wire + 1) % 4])
            qml.DepolarizingChannel(p, wire)
    return pu.fidelity(np.diag([0.4, 0.3, 0.2, 0.1]), [0, 1], delta=0)


def test_a_value_for_a_batch_of_deep_circuits_keeps_little():
    angles, circuit = np.linspace(0, 1, 100), qml.QNode(deep, qml.device("uhlmann.mixed"))
    tracemalloc.start()
    values = circuit(angles, angles / 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert_allclose(values[[0, 57, 99]], [circuit(x, x / 100) for x in angles[[0, 57, 99]]])


def test_the_guard_counts_the_batch_and_the_tables_of_its_gates(monkeypatch):
    monkeypatch.setattr(_checks, "available_memory", lambda: 2**28)
    circuit = qml.QNode(deep, qml.device("uhlmann.mixed"))
    with pytest.raises(pu.TooLargeError, match="4 wires by backpropagation"):  # most are tables
        ref.gradient("autograd", lambda x: circuit(x, np.full(50, 0.01)).sum(), np.ones(50))
    with pytest.raises(pu.TooLargeError, match="density matrix on 3 wires"):
        circuit(np.zeros(10**5), layers=1)


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux enforces the limit.")
def test_a_limit_on_the_address_space_is_kept():
    @qml.qnode(qml.device("uhlmann.qubit"), diff_method="adjoint")
    def circuit(count):
        for wire in range(count - 1):
            qml.CNOT([wire, wire + 1])
        return pu.fidelity(qml.H(0), range(count - 1), delta=0)

    assert_allclose(circuit(2), 0.5)
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**29, before[1]))
    try:
        with pytest.raises(pu.TooLargeError, match=r"26 wires.* 0\.\d+ GiB is free"):
            circuit(26)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


def test_a_gradient_from_shots_of_a_long_circuit_warns_before_it_starts():
    @qml.set_shots(100)
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(np.diag([0.7, 0.3]), [0], degree=801)

    with pytest.raises(pu.UhlmannWarning, match=r"1,6\d\d circuits.*envelope"):  # as an error
        qml.grad(circuit)(qml.numpy.array(0.3))
