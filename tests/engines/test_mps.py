"""The MPS backend against state vectors, and against closed forms on long chains."""

import itertools
import sys
import warnings

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu

LAYOUTS = {
    "left half": range(4),
    "right end": range(5, 8),
    "window": range(2, 6),
    "short window": [3],
    "two ends": [0, 1, 6, 7],
    "few system wires": [6, 1, 4],
    "few purifying wires": [0, 1, 3, 4, 6, 7],
    "half and one more": [0, 1, 2, 5],
    "everything": range(8),
}


def chain_device(**options):
    return qml.device("uhlmann.qubit", backend="mps", **options)


def brickwork(weights):
    for depth, layer in enumerate(weights):
        for wire in range(len(layer)):
            (qml.RX if depth % 3 == 1 else qml.RY)(layer[wire], wire)
        for wire in range(depth % 2, len(layer) - 1, 2):
            qml.CNOT([wire, wire + 1])


def nearby(depth, wires, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 6, (depth, wires)) + rng.normal(0, 0.3, (2, depth, wires))


def fidelity_of(device, system, ansatz=brickwork, **options):
    @qml.qnode(device)
    def circuit(weights):
        ansatz(weights[0])
        return pu.fidelity(lambda: ansatz(weights[1]), system, **{"delta": 0, **options})

    return circuit


def value_and_gradient(function, weights):
    gradient = qml.grad(function)
    return np.append(gradient(qml.numpy.array(weights)), gradient.forward)


def assert_as_state_vectors(weights, system, *more, **options):
    found, wanted = (
        value_and_gradient(fidelity_of(device, system, *more, **options), weights)
        for device in (chain_device(), qml.device("uhlmann.qubit"))
    )
    assert np.abs(wanted[:-1]).max() > 1e-3
    np.testing.assert_allclose(found, wanted, atol=1e-9)


def pairs(angles):
    """cos(θ/2)|00⟩ + sin(θ/2)|11⟩ on the wires (0, 1), (2, 3), …."""
    for k in range(len(angles)):
        qml.RY(angles[k], 2 * k)
        qml.CNOT([2 * k, 2 * k + 1])


def reduced_fidelity(kets, system):
    """By eigenvalues of the two reduced density matrices."""
    rho, sigma = (qml.math.reduce_statevector(np.ravel(ket), list(system)) for ket in kets)
    return qml.math.fidelity(rho, sigma)


def random_chains(length, bond=4, **options):
    qtn = pytest.importorskip("quimb.tensor")
    return [qtn.MPS_rand_state(length, bond, dtype=complex, seed=k, **options) for k in (1, 2)]


@pytest.mark.parametrize("system", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_has_the_value_and_gradient_of_state_vectors(system):
    assert_as_state_vectors(nearby(3, 8), system)


@pytest.mark.parametrize("gradient", ["circuit", "envelope"])
@pytest.mark.parametrize("system", [range(3), [1, 4], [0, 1, 3, 5]])
def test_a_finite_degree_is_the_circuits_own_value(system, gradient):
    assert_as_state_vectors(nearby(3, 6), system, degree=7, delta=0.1, gradient=gradient)


def test_sixteen_qubits_in_eight_layers():
    assert_as_state_vectors(nearby(8, 16), range(8))


def test_distant_and_wide_gates_and_zero_angles():
    def ansatz(w):
        qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), [4, 1])
        qml.StronglyEntanglingLayers(qml.math.reshape(w[:15], (1, 5, 3)), range(5))
        qml.CRX(w[15], [4, 0])
        qml.IsingXX(w[16], [1, 2])
        qml.Toffoli([3, 0, 2])
        qml.QubitUnitary(qml.QFT.compute_matrix(3), [2, 4, 1])
        qml.GlobalPhase(w[17])

    weights = nearby(1, 18)[:, 0]
    weights[0, 16] = 0
    assert_as_state_vectors(weights, [0, 3], ansatz)


@pytest.mark.parametrize("system", [range(3), [2, 3, 4]])
def test_a_deep_circuit_is_differentiated_slab_by_slab(system):
    def trotter(w):
        for step in range(18):
            for wire in range(6):
                qml.RX(w[step % 2, wire], wire)
            for wire in range(5):
                qml.IsingZZ(w[2, wire], [wire, wire + 1])

    assert_as_state_vectors(nearby(3, 6) / 20, system, trotter)


@pytest.mark.parametrize("library", ["jax", "jit", "torch"])
def test_gradients_in_other_libraries(library):
    weights, circuit = nearby(2, 6), fidelity_of(chain_device(), [2, 3])
    wanted = value_and_gradient(fidelity_of(qml.device("uhlmann.qubit"), [2, 3]), weights)[:-1]
    if library == "torch":
        given = pytest.importorskip("torch").tensor(weights, requires_grad=True)
        circuit(given).backward()
        found = given.grad
    else:
        jax = pytest.importorskip("jax")
        gradient = jax.jit(jax.grad(circuit)) if library == "jit" else jax.grad(circuit)
        found = gradient(jax.numpy.array(weights))
    np.testing.assert_allclose(np.ravel(found), wanted, atol=1e-6)


@pytest.mark.parametrize("system", [range(51), range(31, 70), [3, 40, 41, 98]])
def test_a_hundred_wires_against_a_closed_form(system):
    angles = 1 + np.random.default_rng(3).normal(0, 0.1, (2, 50))
    found = value_and_gradient(fidelity_of(chain_device(), system, pairs), angles)
    met = np.isin(range(50), np.array(system) // 2)
    wanted = np.prod(np.cos((angles[0] - angles[1]) / 2)[met] ** 2)
    slopes = -wanted * np.tan((angles[0] - angles[1]) / 2) * met
    np.testing.assert_allclose(found, [*slopes, *-slopes, wanted], atol=1e-11)


def test_a_density_matrix_as_the_target_of_a_long_chain():
    @qml.qnode(chain_device())
    def circuit(p, purifying):
        pairs([1.0] * 30)
        target = p * np.diag([1.0, 0]) + (1 - p) * np.diag([0, 1.0])
        return pu.fidelity(target, [20], purifying, delta=0)

    def wanted(p):
        return (np.cos(0.5) * p**0.5 + np.sin(0.5) * (1 - p) ** 0.5) ** 2

    for purifying in (None, [wire for wire in range(60) if wire != 20]):
        assert circuit(0.3, purifying) == pytest.approx(wanted(0.3))
        slope = qml.grad(circuit, argnums=0)(qml.numpy.array(0.3), purifying)
        assert slope == pytest.approx(qml.grad(wanted)(qml.numpy.array(0.3)))


def test_other_measurements_and_batches_stand_beside_it():
    energy = qml.sum(*(qml.Z(k) @ qml.Z(k + 2) + 0.5 * qml.X(k) for k in range(4)))

    def circuit(weights):
        brickwork(weights[0])
        targets = [lambda: brickwork(weights[1]), qml.H(0)]
        return pu.fidelity(targets, range(3), delta=0), qml.expval(energy), qml.probs([4, 1])

    def results(device):
        def joined(weights):
            return qml.math.hstack(qml.QNode(circuit, device)(weights))

        weights = qml.numpy.array(nearby(2, 6))
        return np.append(qml.jacobian(joined)(weights), joined(weights))

    wanted = results(qml.device("uhlmann.qubit"))
    np.testing.assert_allclose(results(chain_device()), wanted, atol=1e-9)


def test_the_all_zero_probability_at_any_width():
    @qml.qnode(chain_device())
    def circuit(angles):
        pairs(angles[0])
        qml.adjoint(pairs)(angles[1])
        return qml.expval(qml.prod(*(qml.Projector([0], [wire]) for wire in range(40))))

    angles = 1 + np.random.default_rng(3).normal(0, 0.1, (2, 20))
    wanted = np.prod(np.cos((angles[0] - angles[1]) / 2) ** 2)
    slopes = -wanted * np.tan((angles[0] - angles[1]) / 2)
    found = value_and_gradient(circuit, angles)
    np.testing.assert_allclose(found, [*slopes, *-slopes, wanted], atol=1e-11)


@pytest.mark.parametrize("wrap", [lambda qnode: qnode, pu.expand_fidelity], ids=["own", "gates"])
def test_a_given_unitary_on_a_long_chain(wrap):
    @wrap
    @qml.qnode(chain_device())
    def circuit(angle):
        pairs([1.0] * 20)
        turn = qml.RZ(angle, 21)
        return pu.fidelity(lambda: pairs([1.0] * 20), range(21), range(21, 40), unitary=turn)

    wanted = [-(np.sin(1) ** 2) * np.sin(0.7) / 2, 1 - (np.sin(1) * np.sin(0.35)) ** 2]
    np.testing.assert_allclose(value_and_gradient(circuit, 0.7), wanted)


def test_labels_lie_in_the_devices_order():
    labels = [f"q{k}" for k in range(40)]

    def ghz(angle):
        qml.RY(angle, labels[0])
        for first, second in itertools.pairwise(labels):
            qml.CNOT([first, second])

    @qml.qnode(chain_device(wires=labels, seed=1))
    def circuit():
        ghz(0.4)
        return pu.fidelity(lambda: ghz(1.4), labels[25:10:-1], delta=0)

    assert circuit() == pytest.approx(np.cos(0.5) ** 2)
    assert qml.set_shots(circuit, 10_000)() == pytest.approx(np.cos(0.5) ** 2, abs=0.02)


@pytest.mark.parametrize("method", ["iterative", "phase_estimation", "sampling"])
def test_estimators_on_sixty_wires(method):
    rho, sigma = (lambda x=x: pairs([x] * 30) for x in (1.0, 1.2))
    options = {"delta": 0.05, "rank": 2, "seed": 1, "method": method, "device": chain_device()}
    result = pu.estimate_fidelity(rho, sigma, range(31), range(31, 60), **options)
    assert result.root_fidelity == pytest.approx(np.cos(0.1) ** 16, abs=0.05)


@pytest.mark.parametrize("system", [[0, 1, 2], [4, 5], [1, 4], [2, 3, 4, 1], [0, 1, 5]])
def test_the_search_for_a_degree_sees_the_odds_of_state_vectors(system):
    states = [lambda w=w: brickwork(w) for w in nearby(3, 6)]
    rest = [wire for wire in range(6) if wire not in system]
    found, wanted = (
        pu.find_degree(*states, system, rest, delta=0.1, seed=1, device=device)
        for device in (chain_device(), qml.device("uhlmann.qubit", backend="default.qubit"))
    )
    assert found == wanted


def test_a_certified_degree_on_sixty_wires():
    states = [lambda x=x: pairs([x] * 30) for x in (1.0, 1.2)]
    parties, options = (range(31), range(31, 60)), {"seed": 1, "device": chain_device()}
    found = pu.find_degree(*states, *parties, delta=0.05, **options)
    value = pu.fidelity_matrix(states, *parties, degree=found.degree, backend="mps")
    assert 0 <= np.cos(0.1) ** 32 - value[0, 1] <= found.error_bound <= 0.05
    result = pu.estimate_fidelity(*states, *parties, delta=0.05, degree="auto", **options)
    assert result.root_fidelity == pytest.approx(np.cos(0.1) ** 16, abs=0.05)


def test_a_kernel_and_its_gradient():
    def kernel(weights, backend, **options):
        states = [lambda k=k: brickwork(weights[k]) for k in range(2)]
        return pu.fidelity_matrix(states, [2, 3], [0, 1, 4], backend=backend, **options)

    weights, backends = qml.numpy.array(nearby(2, 5)), ("mps", "lightning.qubit")
    options = {"others": [qml.H(2)], "degree": 5, "delta": 0.1}
    np.testing.assert_allclose(*(kernel(weights, b, **options) for b in backends), atol=1e-10)
    slopes = (qml.jacobian(lambda w, b=b: kernel(w, b))(weights) for b in backends)
    np.testing.assert_allclose(*slopes, atol=1e-9)


def test_quimbs_states_in_math():
    chains = random_chains(6)
    kets = [np.ravel(chain.to_dense()) for chain in chains]
    wanted = reduced_fidelity(kets, range(2))
    assert pu.math.fidelity(*chains, system_dim=4) == pytest.approx(wanted)
    assert pu.math.fidelity(chains[0], kets[1], system_dim=4) == pytest.approx(wanted)
    assert pu.math.fidelity(*chains) == pytest.approx(abs(np.vdot(*kets)) ** 2)
    spins = random_chains(4, phys_dim=3)
    rho, sigma = (np.reshape(chain.to_dense(), (9, 9)) for chain in spins)
    wanted = np.linalg.norm(rho.conj().T @ sigma, "nuc")
    assert pu.math.root_fidelity(*spins, system_dim=9) == pytest.approx(wanted)


def test_a_long_state_of_quimbs_differs_only_where_it_was_changed():
    state = random_chains(80)[0]
    turned = state.gate(qml.RY.compute_matrix(1.0), 60, contract=True)
    assert pu.math.bures_distance(state, turned, system_dim=2**40) < 1e-12
    whole = pu.math.fidelity(state, turned)
    assert whole == pytest.approx(abs(state.H @ turned) ** 2)
    assert whole < 0.9
    rest = [*range(20), *range(50, 80)]
    np.testing.assert_allclose(pu.fidelity_matrix([state, turned], range(20, 50), rest), 1)


@pytest.mark.parametrize("backend", ["mps", "lightning.qubit"])
def test_quimbs_states_as_targets_have_site_k_on_wire_k(backend):
    chains, weights = random_chains(6), nearby(2, 6)[0]
    ket = qml.QNode(lambda: (brickwork(weights), qml.state())[1], qml.device("default.qubit", 6))()

    @qml.qnode(qml.device("uhlmann.qubit", backend=backend))
    def circuit(weights, target):
        brickwork(weights)
        return pu.fidelity(target, [4, 1], delta=0)

    wanted = [reduced_fidelity([ket, chain.to_dense()], [4, 1]) for chain in chains]
    np.testing.assert_allclose(circuit(weights, chains), wanted, atol=1e-7)
    dense = qml.math.reduce_statevector(np.ravel(chains[0].to_dense()), [4, 1])
    slopes = (value_and_gradient(lambda w, t=t: circuit(w, t), weights) for t in (chains[0], dense))
    np.testing.assert_allclose(*slopes, atol=1e-9)


def test_the_gates_of_a_matrix_product_state_prepare_it():
    chain = random_chains(4, bond=3)[0]

    def circuit():
        brickwork(nearby(2, 4)[0])
        return pu.fidelity(chain, range(3), degree=3)

    devices = chain_device(), qml.device("lightning.qubit")
    np.testing.assert_allclose(*(qml.QNode(circuit, device)() for device in devices), atol=1e-10)


def test_a_body_may_start_from_tensors():
    first, second = random_chains(30)
    first.permute_arrays("lpr")

    @qml.qnode(chain_device())
    def circuit(angle):
        qml.MPSPrep(list(first.arrays), range(30))
        qml.RY(angle, 3)
        return pu.fidelity(second, range(4), delta=0)

    def wanted(angle):
        turned = first.gate(qml.RY.compute_matrix(angle), 3, contract=True)
        return pu.math.fidelity(turned, second, system_dim=16)

    slope = (wanted(0.5001) - wanted(0.4999)) / 0.0002
    np.testing.assert_allclose(value_and_gradient(circuit, 0.5), [slope, wanted(0.5)], atol=1e-7)


@pytest.mark.parametrize("options", [{"max_bond_dim": 6}, {"cutoff": 0.003}])
def test_truncation_warns_and_its_bound_holds(options):
    weights, device = nearby(7, 10), chain_device(**options)
    exact = fidelity_of(qml.device("uhlmann.qubit"), range(5))(weights)
    with pytest.warns(UserWarning, match="may have changed F by up to"):
        found = fidelity_of(device, range(5))(weights)
    assert 1e-8 < abs(found - exact) <= device.truncation_bound < 0.5
    states = [lambda w=w: brickwork(w) for w in weights]
    pytest.importorskip("quimb")
    backend = qml.device("default.tensor", **options)
    with pytest.warns(UserWarning, match="may have changed F by up to"):
        pu.fidelity_matrix(states, range(5), range(5, 10), backend=backend)


def test_a_state_vector_from_a_truncating_backend_warns():
    pytest.importorskip("quimb")
    device = qml.device("uhlmann.qubit", backend=qml.device("default.tensor", max_bond_dim=2))
    circuit = qml.QNode(lambda: (qml.H(0), qml.state())[1], device)
    with pytest.warns(UserWarning, match="has no bound"):
        np.testing.assert_allclose(circuit(), [0.5**0.5] * 2)


def test_a_gradient_from_shots_on_a_short_chain():
    weights, options = nearby(1, 2), {"degree": 3, "delta": 0.1}
    wanted = value_and_gradient(fidelity_of(qml.device("uhlmann.qubit"), [0], **options), weights)
    sampled = qml.set_shots(fidelity_of(chain_device(seed=1), [0], **options), 10**6)
    np.testing.assert_allclose(value_and_gradient(sampled, weights), wanted, atol=0.01)


def test_a_limit_that_is_not_reached_gives_no_warning():
    device = chain_device(max_bond_dim=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fidelity_of(device, range(5))(nearby(4, 10))
    assert device.truncation_bound < 1e-10


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="bond dimension is .* can reach .* GiB.*max_bond_dim"):
        fidelity_of(chain_device(), range(25))(nearby(44, 50))
    with pytest.raises(MemoryError, match="cuts the chain in 59 places.* GiB"):
        fidelity_of(chain_device(), range(0, 60, 2))(nearby(2, 60))
    with pytest.raises(MemoryError, match="of 80 sites, as a state vector"):
        pu.math.uhlmann_unitary(*random_chains(80), system_dim=2**40)
    with pytest.raises(qml.exceptions.DeviceError, match="gradient from shots"):
        circuit = qml.set_shots(fidelity_of(chain_device(), range(15)), 100)
        value_and_gradient(circuit, nearby(1, 30))


def test_bad_chains_are_refused():
    first, second = random_chains(6)
    for other, dimension, message in [
        (2 * second, 4, "sigma does not have norm 1"),
        (second, 6, "system_dim=6 is not the dimension of the first sites"),
        (random_chains(5)[0], None, "rho has 6 sites and sigma 5"),
        (random_chains(6, cyclic=True)[0], 4, "sigma must be an open chain"),
    ]:
        with pytest.raises(ValueError, match=message):
            pu.math.fidelity(first, other, system_dim=dimension)
    with pytest.raises(ValueError, match=r"states\[0\] has 6 sites"):
        pu.fidelity_matrix([first, second], [0, 1], [2])
    with pytest.raises(ValueError, match="max_bond_dim must be a whole number"):
        chain_device(max_bond_dim=0)


@pytest.mark.parametrize("name", ["mps", "default.tensor"])
def test_both_names_work_without_quimb(monkeypatch, name):
    monkeypatch.setitem(sys.modules, "quimb", None)
    device = qml.device("uhlmann.qubit", backend=name, max_bond_dim=2)
    found = fidelity_of(device, range(59), pairs)(np.array([[0.3] * 30, [0.5] * 30]))
    np.testing.assert_allclose(found, np.cos(0.1) ** 60)


def test_other_options_are_default_tensors_own(monkeypatch):
    with pytest.raises(ValueError, match=r"max_bond_dim and cutoff, got \['method'\]"):
        chain_device(method="tn")
    monkeypatch.setitem(sys.modules, "quimb", None)
    with pytest.raises(ImportError, match=r"\[tensor\]"):
        qml.device("uhlmann.qubit", backend="default.tensor", method="tn")


def test_long_gates_that_entangle_little_are_not_refused():
    def ghz(angle):
        qml.RY(angle, 0)
        for wire in range(1, 40):
            qml.CNOT([0, wire])

    found = value_and_gradient(fidelity_of(chain_device(), range(20), ghz), np.array([1.1, 0.4]))
    np.testing.assert_allclose(found, [-np.sin(0.7) / 2, np.sin(0.7) / 2, np.cos(0.35) ** 2])


@pytest.mark.parametrize("wires", [2, [1, 0], None])
@pytest.mark.parametrize("backend", ["mps", "default.tensor", "a device"])
def test_a_state_is_in_the_order_of_the_wires(backend, wires):
    def circuit():
        qml.X(1)
        qml.H(0)
        return qml.state()

    if backend == "a device":
        pytest.importorskip("quimb")
        backend = qml.device("default.tensor")
    found = qml.QNode(circuit, qml.device("uhlmann.qubit", wires, backend=backend))()
    wanted = [0, 0, 1, 1] if wires == [1, 0] else [0, 1, 0, 1]
    np.testing.assert_allclose(found, np.array(wanted) / 2**0.5, atol=1e-12)


def test_a_truncated_gradient_warns_where_the_value_need_not():
    # Truncation turns this state by 5e-4, which near F = 1 changes F by only 2.5e-7.
    circuit = fidelity_of(chain_device(max_bond_dim=1), [0], pairs)
    weights = np.array([[1e-3], [0.0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        circuit(weights)
    with pytest.warns(UserWarning, match="may have changed the gradient"):
        value_and_gradient(circuit, weights)


def test_a_bound_near_a_tiny_fidelity_warns():
    circuit = fidelity_of(chain_device(max_bond_dim=1), [0], pairs)
    with pytest.warns(UserWarning, match="by up to 2.5e-07, beside a value of"):
        circuit(np.array([[1e-3], [np.pi]]))  # F = 2.5e-7, and truncation makes it 0


def test_the_entropy_of_eight_wires_of_a_chain():
    angles = np.linspace(0.3, 2.0, 8)

    @qml.qnode(chain_device())
    def circuit():
        for k, angle in enumerate(angles):
            qml.RY(angle, 10 + k)
            qml.CNOT([10 + k, 6 + k if k < 4 else 14 + k])
        return qml.vn_entropy(range(10, 18)), qml.probs(10)

    p = np.sin(angles / 2) ** 2
    np.testing.assert_allclose(circuit()[0], -np.sum(p * np.log(p) + (1 - p) * np.log(1 - p)))


@pytest.mark.parametrize("scale", [0.3, 3.0])
def test_a_long_mps_of_the_wrong_norm_is_named(scale):
    qtn = pytest.importorskip("quimb.tensor")
    state = qtn.MPS_product_state([np.array([0.6, 0.8]) * scale] * 1100)
    with pytest.raises(ValueError, match="rho does not have norm 1"):
        pu.math.fidelity(state, state)
