"""pu.fidelity_bounds against dense states, free fermions and closed forms."""

import pickle
import warnings

import chains
import numpy as np
import pennylane as qml
import pytest
import reference as ref
import reference_simulator as simulator
from numpy.testing import assert_allclose
from random_programs import CHANNELS

import pl_uhlmann as pu
from pl_uhlmann.engines import select
from pl_uhlmann.engines.purified_mps import search


@pytest.fixture
def no_exact_route(monkeypatch):
    """Few qubits allow the exact F, and the staircases are what is to be checked."""
    monkeypatch.setattr(search.BoundSearch, "_try_exact", lambda _: False)
    monkeypatch.setattr(search.BoundSearch, "make_exact", lambda _: False)
    monkeypatch.setattr(select, "CHEAP_BOND", np.inf)
    monkeypatch.setattr(select, "select_blocks", lambda _: [])


def dense(rho, sigma, wires, system):
    states = (simulator.simulate(ops, wires) for ops in (rho, sigma))
    reduced = (simulator.partial_trace(state, wires, system) for state in states)
    return simulator.singular_values(*reduced).sum() ** 2


def random_pair(seed):
    """Complex gates, some of them long, with channels on one and two wires or with none."""
    rng = np.random.default_rng(seed)
    count, apart = rng.integers(2, 9), rng.choice([0.02, 0.2, 2.0])
    pair = [], []
    for depth in range(rng.integers(1, 3)):
        for wire in range(count):
            angles = rng.uniform(0, 6, 3)
            for ops in pair:
                ops.append(qml.Rot(*rng.normal(angles, apart), wire))
        for wire in range(depth % 2, count - 1, 2):
            wires, angle = (
                [wire, (wire + min(count - 1, rng.choice([1, 1, 1, 2]))) % count],
                rng.uniform(0, 6),
            )
            for ops in pair:
                ops.append(qml.CRX(rng.normal(angle, apart), wires[:: 1 if angle < 3 else -1]))
        for wire in range(count - 1 if seed % 4 else 0):
            size, channel = CHANNELS[rng.choice(list(CHANNELS))]
            for ops in pair:
                ops.append(channel(rng.uniform(0, 0.3), [wire, wire + 1][:size]))
    system = rng.permutation(count)[: rng.integers(max(1, count - 4), count + 1)].tolist()
    return pair, list(range(count)), system


@pytest.mark.filterwarnings("ignore:The search stopped")
@pytest.mark.parametrize("seed", range(200))
def test_the_dense_fidelity_lies_inside(seed, no_exact_route, monkeypatch):
    # Wherever the search stops, and whatever has been truncated.
    monkeypatch.setattr(search, "_MOST_WORK", [3e4, 3e5][seed % 2])
    monkeypatch.setattr(search, "_ROUNDS", 1)
    pair, wires, system = random_pair(seed)
    found = pu.fidelity_bounds(*pair, system, max_bond_dim=[None, None, 3][seed % 3])
    assert found.lower - 1e-7 <= dense(*pair, wires, system) <= found.upper + 1e-7


@pytest.mark.parametrize("seed", range(200, 216))
def test_both_bounds_are_exact_on_few_qubits(seed):
    pair, wires, system = random_pair(seed)
    found = pu.fidelity_bounds(*pair, system)
    assert_allclose([found.lower, found.upper], dense(*pair, wires, system), atol=1e-7)


@pytest.mark.parametrize("wires, depth", [(4, 10), (4, 100), (7, 12)])
def test_deep_noisy_circuits_on_few_qubits_are_exact(wires, depth):
    pair = [
        qml.tape.make_qscript(chains.brickwork)(angles, qml.DepolarizingChannel, rate).operations
        for angles, rate in zip(chains.nearby_angles(depth, wires), (0.01, 0.02), strict=True)
    ]
    found, true = (
        pu.fidelity_bounds(*pair, range(wires)),
        dense(*pair, [*range(wires)], range(wires)),
    )
    assert true - 1e-8 < found.lower <= true <= found.upper < true + 1e-8


def test_matrices_allow_for_the_weight_that_they_lose():
    """A flip of 10⁻¹⁶ is below their rounding, and adds 10⁻⁸ to F."""
    turns = [qml.RY(0.3, 0), qml.CNOT([0, 1])] * 20
    found = pu.fidelity_bounds(*([qml.BitFlip(p, 0), *turns] for p in (1e-16, 0.5)), [0, 1])
    assert 0.5 - 1e-5 < found.lower <= 0.5 + 1e-8 <= found.upper < 0.5 + 1e-5


def test_matrices_close_a_gap_that_the_staircases_leave():
    pair = [
        qml.tape.make_qscript(chains.brickwork)(angles, qml.DepolarizingChannel, rate).operations
        for angles, rate in zip(chains.nearby_angles(4, 9), (0.01, 0.02), strict=True)
    ]
    found = pu.fidelity_bounds(*pair, range(9), tolerance=1e-4, progress=False)
    assert found.lower <= dense(*pair, [*range(9)], range(9)) <= found.upper < found.lower + 1e-4


@pytest.mark.parametrize("order", [1, -1])
def test_the_truncation_of_either_state_widens_the_bounds(order):
    """Cut to one product state, the second is the first."""
    pair = ([qml.Identity(0)], [qml.RY(1.0, 0), qml.CNOT([0, 1])])[::order]
    with pytest.warns(UserWarning, match="Truncation turned the states by 0.5"):
        found = pu.fidelity_bounds(*pair, [0, 1], max_bond_dim=1)
    assert_allclose([found.lower, found.upper], [np.cos(0.5) ** 2, 1], atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 8, 9])
def test_the_staircases_close_in_on_complex_states(seed, no_exact_route):
    pair, wires, system = random_pair(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pu.fidelity_bounds(*pair, system[:4], tolerance=0.01)
    assert_allclose([found.lower, found.upper], dense(*pair, wires, system[:4]), rtol=0.03)


@pytest.mark.parametrize("conserve", [None, "parity"])
def test_a_thermal_chain_of_tenpys(conserve):
    pytest.importorskip("tenpy")
    # Only the first state conserves parity, and so stores each site in another basis.
    pair = chains.thermal_ising(24, 0.9, 1, conserve=conserve), chains.thermal_ising(24, 1.1, 1)
    found, true = (
        pu.fidelity_bounds(*pair, range(24), tolerance=0.002),
        chains.free_fermion_fidelity(24, (0.9, 1.1), 1),
    )
    assert found.lower < true < found.upper <= 1.002 * found.lower
    assert found.unitary is None
    with pytest.raises(ValueError, match="PurificationMPS.*fidelity_bounds"):
        pu.math.fidelity(*pair)


@pytest.mark.parametrize("form", ["A", "B", "C"])
def test_a_pure_state_of_tenpys(form, rng):
    tenpy = pytest.importorskip("tenpy")
    ket = ref.purification(rng, 1, 2**5).ravel()
    sites = [tenpy.networks.site.SpinHalfSite(conserve=None)] * 5
    labels = [f"p{k}" for k in range(5)]
    array = tenpy.linalg.np_conserved.Array.from_ndarray_trivial(
        ket.reshape((2,) * 5), labels=labels
    )
    state = tenpy.networks.mps.MPS.from_full(sites, array, unit_cell_width=5)
    state.convert_form(form)
    other = [qml.RY(0.3 * (1 + k), k) for k in range(5)] + [qml.CNOT([1, 2]), qml.BitFlip(0.2, 3)]
    wanted = dense([qml.StatePrep(ket, range(5))], other, list(range(5)), [3, 1])
    found = pu.fidelity_bounds(state, other, [3, 1])
    assert_allclose([found.lower, found.upper], wanted)
    assert_allclose(pu.math.fidelity(state, ket), 1)


def test_quimbs_states_with_purifiers_between_the_systems_sites():
    qtn = pytest.importorskip("quimb.tensor")

    def state(angle):  # 60 pairs cos|00⟩ + sin|11⟩
        first, second = np.diag([np.cos(angle), np.sin(angle)]), np.eye(2)
        middle = [second[:, None], first[None]] * 59
        return qtn.MatrixProductState([first, *middle, second], shape="lrp")

    found = pu.fidelity_bounds(state(0.3), state(0.4), range(0, 120, 2), tolerance=1e-6)
    assert_allclose([found.lower, found.upper], np.cos(0.1) ** 120, rtol=1e-6)
    assert {wire for op in found.unitary for wire in op.wires} == set(range(1, 120, 2))


@pytest.mark.parametrize("p, distance", [(0.2, 10), (0.05, 20), (0.5, 5)])
def test_the_correlator_of_a_decohered_chain(p, distance):
    pair = chains.decohered(100, p), chains.decohered(100, p, (40, 40 + distance))
    found = pu.fidelity_bounds(*pair, range(100), tolerance=1e-6)
    true = distance * np.log(4 * p * (1 - p))
    assert true - 1e-6 < found.log_lower <= true <= found.log_upper < true + 1e-6


@pytest.mark.parametrize("rate", [0.0, 0.001])
def test_logarithms_do_not_underflow(rate):
    pair = ([qml.BitFlip(p, wire) for wire in range(600)] for p in (rate, 0.9))
    found = pu.fidelity_bounds(*pair, range(600))
    true = 1200 * np.log((0.9 * rate) ** 0.5 + (0.1 * (1 - rate)) ** 0.5)
    assert true - 0.01 < found.log_lower <= true <= found.log_upper < true + 0.01 < -1000
    assert found.lower == 0 < found.upper


@pytest.mark.filterwarnings("ignore:The search stopped")
def test_orthogonal_and_equal_states():
    noise = [qml.PhaseFlip(0.1, 0), *(qml.BitFlip(0.1, wire) for wire in range(1, 20))]
    apart = pu.fidelity_bounds(noise, [qml.X(0), *noise], range(20))
    assert (apart.lower, apart.log_lower) == (0, -np.inf) and apart.upper < 1e-9
    same = pu.fidelity_bounds(noise, noise, range(20))
    assert 1 - 1e-8 < same.lower <= same.upper == 1


def purified(angles, layout):
    """A brickwork whose site k is the wire `layout[k]`."""
    (tape,), _ = qml.map_wires(
        qml.tape.make_qscript(chains.brickwork)(angles), dict(enumerate(layout))
    )
    return [*tape.operations, qml.RX(angles[0, 0], layout[1])]


def overlap(pair, system, purifying, unitary, device):
    @qml.qnode(device)
    def circuit():
        for op in pair[0]:
            qml.apply(op)
        return pu.fidelity(
            lambda: list(map(qml.apply, pair[1])), system, purifying, unitary=unitary
        )

    return circuit()


@pytest.mark.parametrize("gate_wires", [None, 1, 2])
@pytest.mark.parametrize("name", ["uhlmann.qubit", "uhlmann.mixed", "lightning.qubit"])
@pytest.mark.parametrize("layout", [range(8), [0, 4, 1, 5, 2, 6, 3, 7]])
@pytest.mark.filterwarnings("ignore:The search stopped")
def test_the_unitary_gives_the_lower_bound(layout, name, gate_wires):
    pair = [purified(angles, layout) for angles in chains.nearby_angles(3, 8, 0.3)]
    found = pu.fidelity_bounds(*pair, range(4), gate_wires=gate_wires, tolerance=1e-6)
    assert_allclose(found.upper, dense(*pair, list(range(8)), [0, 1, 2, 3]))
    assert max(len(op.wires) for op in found.unitary) <= (gate_wires or 4)
    value = overlap(pair, range(4), range(4, 8), found.unitary, qml.device(name))
    assert_allclose(value, found.lower, atol=1e-9)
    assert pickle.loads(pickle.dumps(found)).lower == found.lower


@pytest.mark.parametrize("system", [range(0, 60, 2), range(30), range(30, 60), range(20, 40)])
def test_the_unitary_of_a_long_chain(system):
    pair = [purified(angles, range(60)) for angles in chains.nearby_angles(2, 60, 0.05)]
    purifying = [wire for wire in range(60) if wire not in system]
    found = pu.fidelity_bounds(*pair, system)
    device = qml.device("uhlmann.qubit", backend="mps")
    assert_allclose(overlap(pair, system, purifying, found, device), found.lower, atol=1e-8)
    if system.step == 1:
        exact = pu.fidelity_matrix(pair, system, purifying, backend="mps")[0, 1]
        assert_allclose([found.lower, found.upper], exact)


def test_a_search_that_stops_short_warns():
    pair = [purified(angles, range(40)) for angles in chains.nearby_angles(3, 40, 0.2)]
    with pytest.warns(UserWarning, match="wider than tolerance=0.01. Both.*max_bond_dim"):
        pu.fidelity_bounds(*pair, range(0, 40, 2), max_bond_dim=1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tolerance": -1}, "tolerance must be at least 0"),
        ({"gate_wires": 2}, "gate_wires.*has a channel"),
        ({"max_bond_dim": 0}, "max_bond_dim must be"),
        ({"rho": pu.Copies([1, 0])}, "rho is given as copies"),
        ({"rho": qml.RY(np.ones(2), 0)}, "There is a batch in rho or sigma"),
        ({"rho": qml.X(3), "purifying_wires": [1]}, "rho applies PauliX to wire 3"),
    ],
)
def test_bad_input(options, message):
    arguments = {"rho": qml.BitFlip(0.1, 0), "sigma": np.eye(2) / 2, "system_wires": [0]}
    with pytest.raises(ValueError, match=message):
        pu.fidelity_bounds(**arguments | options)


def test_what_cannot_fit_is_refused():
    pair = [
        lambda a=a: chains.brickwork(a, qml.BitFlip, 0.01) for a in chains.nearby_angles(30, 40)
    ]
    with pytest.raises(MemoryError, match="GiB.*max_bond_dim"):
        pu.fidelity_bounds(*pair, range(40))
