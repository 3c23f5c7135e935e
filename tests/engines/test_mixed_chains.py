"""Two mixed states of a long chain: the exact routes, their gradients, and small weights."""

import chains
import numpy as np
import pennylane as qml
import pytest
import reference as ref
import reference_simulator as simulator
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.engines import select
from pl_uhlmann.engines.purified_mps import exact as routes
from pl_uhlmann.engines.purified_mps import gradient, search

DEVICES = pytest.mark.parametrize("name", ["uhlmann.mixed", "uhlmann.qubit"])


def between(rho, sigma, wires, delta=0, name="uhlmann.mixed", **options):
    """The fidelity of rho(x) with sigma(x), as a function of x."""

    def circuit(x):
        rho(x)
        return pu.fidelity(lambda: sigma(x), wires, delta=delta)

    return qml.QNode(circuit, qml.device(name, backend="mps", **options))


def of_flips(p, q):
    return (qml.math.sqrt(p * q) + qml.math.sqrt((1 - p) * (1 - q))) ** 2


def on_each(kind, p, wires):
    return [kind(p, wire) for wire in range(wires)]


def dense(rho, sigma, wires, system):
    def value(x):
        circuits = (qml.tape.make_qscript(state)(x).operations for state in (rho, sigma))
        states = (simulator.simulate(ops, list(range(wires))) for ops in circuits)
        reduced = (simulator.partial_trace(state, list(range(wires)), system) for state in states)
        return simulator.singular_values(*reduced).sum() ** 2

    return value


def far_pair(p, rate, wires=9):
    qml.H(0), qml.CNOT([0, 5]), qml.PhaseFlip(p, 0)
    for wire in {*range(wires)} - {0, 5}:
        qml.BitFlip(rate, wire)


@pytest.fixture
def no_exact_route(monkeypatch):
    monkeypatch.setattr(search.BoundSearch, "_try_exact", lambda _: False)


@pytest.fixture
def few_wires_too(monkeypatch):
    monkeypatch.setattr(select, "TOO_NARROW_FOR_MPS", 0)
    monkeypatch.setattr(select, "CHEAP_BOND", np.inf)
    monkeypatch.setattr(select, "select_blocks", lambda _: [])
    monkeypatch.setattr(gradient, "_SMALL_OBSERVABLE", 0)


@DEVICES
@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
def test_the_rate_of_a_distant_pair(name, framework):
    node = between(lambda p: far_pair(p, 0.03), lambda _: far_pair(0.1, 0.1), range(9), name=name)
    assert_allclose(node(0.02), of_flips(0.02, 0.1) * of_flips(0.03, 0.1) ** 7)
    assert_allclose(ref.gradient(framework, node, 0.02), 1.078578, rtol=1e-6)


def test_that_rate_is_learnt_from_the_bound(no_exact_route):
    def rho(root):
        far_pair(root**2, 0.03, 14)

    node, root = between(rho, lambda _: far_pair(0.1065, 0.1, 14), range(14), 0.05), 0.1
    for _ in range(8):
        root += 0.4 * ref.gradient("autograd", node, root) / node(root)
    assert_allclose(root**2, 0.1065, rtol=1e-3)


def dephased_ghz(p, wires=100):
    ops = [qml.H(0), *(qml.CNOT([wire, wire + 1]) for wire in range(wires - 1))]
    return ops + on_each(qml.PhaseFlip, p, wires)


def of_ghz(x):
    return of_flips(*((1 - (1 - 2 * p) ** 100) / 2 for p in x))


def test_states_of_low_rank_are_exact_at_any_length():
    rates = np.array([0.01, 0.02])
    found = pu.fidelity_bounds(*map(dephased_ghz, rates), range(100))
    assert of_ghz(rates) - 1e-9 < found.lower <= of_ghz(rates) <= found.upper < of_ghz(rates) + 1e-9
    node = between(lambda x: dephased_ghz(x[0]), lambda x: dephased_ghz(x[1]), range(100))
    assert_allclose(node(rates), of_ghz(rates), rtol=1e-12)
    wanted = ref.gradient("autograd", of_ghz, rates)
    assert_allclose(ref.gradient("autograd", node, rates), wanted, rtol=1e-9)


def test_one_low_rank_is_enough():
    """Only the part of the flipped state that is still in the span of |0…0⟩ and |1…1⟩ counts."""

    def rho(x):
        dephased_ghz(x[0], 40), on_each(qml.BitFlip, x[1], 40)

    def exact(x):
        inside = (1 - x[1]) ** 40 + x[1] ** 40
        return inside * of_flips(*((1 - (1 - 2 * p) ** 40) / 2 for p in (x[0], 0.02)))

    node, x = between(rho, lambda _: dephased_ghz(0.02, 40), range(40)), np.array([0.01, 0.005])
    assert_allclose(node(x), exact(x), rtol=1e-11)
    assert_allclose(*(ref.gradient("autograd", f, x) for f in (node, exact)), rtol=1e-8)


def varied(x):
    """Gates at a zero angle, fused and distant ones, and a trained unitary and Kraus list."""
    for wire in range(6):
        qml.Rot(0.4 * wire, x[0] + wire, 0.3, wire)
    qml.IsingXX(x[1], [2, 3])
    qml.CRX(x[0], [4, 1]), qml.AmplitudeDamping(x[2], 1), qml.CRY(x[0], [1, 4])
    qml.QubitUnitary(qml.IsingYY.compute_matrix(x[0]), [1, 0])
    qml.CNOT([3, 4]), qml.CNOT([5, 4])
    qml.GeneralizedAmplitudeDamping(x[2], 0.3, 3), qml.PauliError("XY", 0.1, [2, 1])
    qml.ResetError(x[2], 0.05, 4), qml.ThermalRelaxationError(0.2, 1.0, 1.5, x[2], 2)


ROUTES = {
    "low rank": ("with_few_cuts", "by_matrices"),
    "few cuts": ("of_low_rank", "by_matrices"),
    "matrices": ("of_low_rank", "with_few_cuts"),
}


@pytest.mark.parametrize("system", [[0, 1, 2, 3, 4, 5], [1, 2, 4], [4, 3]])
@pytest.mark.parametrize("route", ROUTES)
def test_each_exact_route_has_the_exact_gradient(route, system, few_wires_too, monkeypatch):
    for other in ROUTES[route]:
        monkeypatch.setattr(search, other, lambda *_: None)
    states, x = (varied, lambda x: varied(0.8 * x + 0.1)), np.array([0.7, 0.0, 0.15])
    node, wanted = between(*states, system), dense(*states, 6, system)
    assert_allclose(node(x), wanted(x), atol=1e-7)
    assert_allclose(ref.gradient("autograd", node, x), ref.finite_difference(wanted, x), atol=1e-5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_state_that_only_turns_out_to_be_pure(order, few_wires_too):
    def pure(x):
        chains.brickwork([x[0] * np.arange(1, 4)], qml.BitFlip, 0.0)

    def mixed(x):
        chains.brickwork([x[1] * np.arange(1, 4)], qml.AmplitudeDamping, x[2])

    states, x = (pure, mixed)[::order], np.array([0.5, 0.7, 0.2])
    wanted = ref.finite_difference(dense(*states, 3, [0, 1, 2]), x)
    assert_allclose(ref.gradient("autograd", between(*states, range(3)), x), wanted, atol=1e-6)


def layers(wires, depth, kind=qml.DepolarizingChannel):
    start, goal = chains.nearby_angles(depth, wires, 0.1)
    return (
        lambda x: chains.brickwork(x[0] * start, kind, x[1]),
        lambda _: chains.brickwork(goal, kind, 0.04),
    )


def test_the_gradient_is_that_of_the_bound_that_is_returned(few_wires_too, no_exact_route):
    """The search stops after one-site unitaries here, far from F, and says so."""
    states, x = layers(5, 3), np.array([1.0, 0.02])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_QUICK", 0)
        node = between(*states, range(5), 0.5)
        with pytest.warns(UserWarning, match="could not be shown to be within 10%"):
            found = ref.gradient("autograd", node, x)
        assert_allclose(found, ref.finite_difference(node, x), rtol=0.02)
        # The check is not repeated for these circuits, but it is for others on the device.
        patch.setattr(search.BoundSearch, "upper_gradients", lambda _: iter(()))
        assert_allclose(ref.gradient("autograd", node, x), found)
        other = between(*layers(5, 4), range(5), 0.5).update(device=node.device)
        with pytest.warns(UserWarning, match="could not be shown to be within 10%"):
            ref.gradient("autograd", other, x)
    assert abs(found[1] / ref.finite_difference(dense(*states, 5, range(5)), x)[1] - 1) > 0.05


@pytest.mark.parametrize("delta", [0.02, 0.01, 0.005])
def test_the_search_goes_on_until_it_is_within_delta(
    delta, few_wires_too, no_exact_route, monkeypatch
):
    monkeypatch.setattr(search, "_QUICK", 0)
    states, x = layers(5, 3), np.array([1.0, 0.02])
    assert 0 <= dense(*states, 5, range(5))(x) - between(*states, range(5), delta)(x) <= delta


def test_truncation_is_reported_against_a_pure_target():
    def entangled(_):
        chains.brickwork(0.3 * np.ones((2, 12)))

    exact, cut = (
        between(lambda p: on_each(qml.BitFlip, p, 12), entangled, range(12), max_bond_dim=bond)
        for bond in (None, 1)
    )
    with pytest.warns(UserWarning, match="Truncating .* may have changed F"):
        assert 1e-4 < abs(cut(0.1) - exact(0.1)) <= cut.device.truncation_bound


@DEVICES
@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
def test_an_infinite_slope_at_zero_noise(name, framework):
    states = (lambda p: on_each(qml.BitFlip, p, 9)), (lambda _: on_each(qml.BitFlip, 0.01, 9))
    node = between(*states, range(9), name=name)
    assert_allclose(node(0.0), 0.99**9)
    assert ref.gradient(framework, node, 0.0) > 1e5


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("rate", [1e-5, 1e-9])
def test_small_rates_in_single_precision(rate, jitted):
    jax = pytest.importorskip("jax")
    kind = qml.DepolarizingChannel
    node = between(lambda p: on_each(kind, p, 100), lambda _: on_each(kind, 1e-3, 100), range(100))

    def exact(p):
        return of_flips(2 * p / 3, 2e-3 / 3) ** 100

    with ref.single_precision():
        both = jax.value_and_grad(node)
        found = (jax.jit(both) if jitted else both)(rate)
    assert_allclose(found, [exact(rate), ref.gradient("autograd", exact, rate)], rtol=1e-5)


SMALL = {
    "flip": (lambda p, wire: qml.BitFlip(p, wire), 1),
    "damping": (lambda p, wire: [qml.X(wire), qml.AmplitudeDamping(p, wire), qml.X(wire)], 1),
    "dephasing": (lambda p, wire: [qml.H(wire), qml.PhaseDamping(p, wire), qml.H(wire)], 1 / 4),
    "thermal": (
        lambda p, wire: [
            qml.H(wire),
            qml.ThermalRelaxationError(0, 1e30, 1.0, p, wire),
            qml.H(wire),
        ],
        1 / 2,
    ),
}


@pytest.mark.parametrize("weight", [1e-13, 1e-16, 1e-20])
@pytest.mark.parametrize("kind", SMALL)
def test_the_bounds_count_weights_that_a_matrix_would_lose(kind, weight):
    noise, share = SMALL[kind]
    found = pu.fidelity_bounds(
        lambda: [noise(weight, wire) for wire in range(100)],
        on_each(qml.BitFlip, 0.5, 100),
        range(100),
    )
    true = 100 * np.log(0.5) + 200 * np.log1p((share * weight) ** 0.5 - share * weight / 2)
    assert true - 1e-9 < found.log_lower <= true <= found.log_upper < true + 1e-9


@pytest.mark.parametrize("traced", [False, True])
def test_a_kernel_of_noisy_chains(traced):
    def entry(p):
        states = [on_each(qml.BitFlip, rate, 12) for rate in (p, 0.2)]
        return pu.fidelity_matrix(states, range(12), [], backend="mps")[0, 1]

    def exact(p):
        return of_flips(p, 0.2) ** 12

    assert_allclose(
        *(ref.gradient("autograd", f, 0.1) if traced else f(0.1) for f in (entry, exact))
    )


@DEVICES
@pytest.mark.parametrize("options", [{}, {"backend": "mps"}])
def test_tenpys_purification_is_a_target(name, options, few_wires_too):
    thermal = chains.thermal_ising(4, 0.9, 1)
    energy = -sum(qml.X(k) @ qml.X(k + 1) for k in range(3)) - 0.9 * sum(map(qml.Z, range(4)))
    values, vectors = np.linalg.eigh(qml.matrix(energy, range(4)))
    gibbs = (vectors * np.exp(-values)) @ vectors.conj().T / np.exp(-values).sum()

    def circuit(p, target):
        chains.brickwork([[0.3] * 4], qml.BitFlip, p)
        return pu.fidelity(target, range(4), delta=0)

    found = qml.QNode(lambda p: circuit(p, thermal), qml.device(name, **options))
    wanted = qml.QNode(lambda p: circuit(p, gibbs), qml.device("uhlmann.mixed"))
    assert_allclose(found(0.2), wanted(0.2), atol=1e-3)  # which is Trotter's error
    assert_allclose(*(ref.gradient("autograd", f, 0.2) for f in (found, wanted)), atol=3e-3)


@pytest.mark.parametrize("first", [0, 10])
def test_an_mps_is_followed_by_gates_and_channels(first):
    ghz, wires = pytest.importorskip("quimb.tensor").MPS_ghz_state(60), range(first, first + 60)
    noisy = [ghz, qml.PhaseFlip(0.1, first), qml.CRY(np.pi / 3, [first + 59, 99])]
    wanted = (1 + 0.8 * np.cos(np.pi / 6)) / 2
    found = pu.fidelity_bounds(noisy, ghz, wires)
    assert_allclose([found.lower, found.upper], wanted)
    assert_allclose(pu.fidelity_matrix([noisy, ghz], wires, [99])[0, 1], wanted)

    @qml.qnode(qml.device("uhlmann.qubit", backend="mps"))
    def circuit(p):
        qml.H(first), [qml.CNOT([wire, wire + 1]) for wire in wires[:-1]]
        return pu.fidelity([ghz, qml.PhaseFlip(p, first)], wires, delta=0)

    assert_allclose([circuit(0.1), ref.gradient("autograd", circuit, 0.1)], [0.9, -1])


def test_what_an_mps_cannot_head():
    qtn = pytest.importorskip("quimb.tensor")
    qubits, qutrits = qtn.MPS_ghz_state(3), qtn.MPS_rand_state(3, 2, phys_dim=3, seed=1)
    assert_allclose(pu.fidelity_bounds(qutrits, qutrits, range(3)).lower, 1)
    with pytest.raises(ValueError, match="rho has a site of dimension 3.*no gate follows"):
        pu.fidelity_bounds([qutrits, qml.X(0)], qutrits, range(3))
    with pytest.raises(ValueError, match="dimensions .3. on system_wires"):
        pu.fidelity_bounds(qutrits, qubits, range(3))
    with pytest.raises(ValueError, match="rho has 3 sites"):
        pu.fidelity_bounds([qubits, qml.X(0)], qml.X(0), range(5))
    with pytest.raises(ValueError, match="channel begins with an MPS"):
        pu.Channel([qubits, qml.X(0)])


@pytest.mark.parametrize("order", [1, -1])
def test_each_state_gets_its_own_gradient_where_one_has_no_noise(order):
    def pure(x):
        for wire in range(10):
            qml.RY(x[0], wire)

    def closed_form(x):
        return ((1 + (1 - 2 * x[1]) * qml.math.cos(x[0])) / 2) ** 10

    states, x = (pure, lambda x: on_each(qml.BitFlip, x[1], 10))[::order], np.array([0.3, 0.1])
    node = between(*states, range(10))
    assert_allclose(*(ref.gradient("autograd", f, x) for f in (node, closed_form)))


def test_what_the_sweep_cuts_off_widens_the_bounds(monkeypatch):
    monkeypatch.setattr(routes, "_SUPPORT", 0.1)  # so that it cuts off more than rounding
    rates = np.array([1e-4, 2e-4])
    monkeypatch.setattr(search.BoundSearch, "run", lambda *_: True)
    found = pu.fidelity_bounds(*map(dephased_ghz, rates), range(100))
    assert found.lower < of_ghz(rates) - 1e-3 and of_ghz(rates) <= found.upper


def test_density_matrices_allow_for_their_rounding(monkeypatch):
    """The state |000⟩ comes out with a weight on |111⟩, as small as rounding could leave."""
    weight, plain = 2 * routes.ROUNDING_PER_SITE, routes.density_of_sites
    monkeypatch.setattr(
        routes, "density_of_sites", lambda s: plain(s) + weight * np.diag(np.eye(8)[7])
    )
    zeros, ones = ([site.reshape(1, 2, 1, 1)] * 3 for site in np.eye(2))
    found = routes.by_matrices(zeros, ones)
    assert found.log_root > np.log(weight) / 2 - 0.01 and found.low == -np.inf


def test_small_errors_of_one_sign_do_not_pass_for_agreement():
    """They add up in a parameter that all the gates share, whose own slope is 0 here."""
    slopes = np.resize([1.0, -1.0], 400)
    assert gradient._agree([{0: slopes}, {}], [{0: 1.05 * slopes}, {}])
    assert not gradient._agree([{0: slopes}, {}], [{0: slopes + 0.05}, {}])


def test_gates_after_an_mps_may_all_miss_the_system():
    ghz = pytest.importorskip("quimb.tensor").MPS_ghz_state(6)
    found = pu.fidelity_bounds([ghz, qml.H(5)], ghz, range(3))
    assert_allclose([found.lower, found.upper], 1)
