"""One random state or channel in every form and wrapping: the same number, or else a warning."""

import itertools
import warnings

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from chains import thermal_ising, thermal_state
from numpy.testing import assert_allclose

import pl_uhlmann as pu

qiskit, cirq, qutip = map(pytest.importorskip, ["qiskit", "cirq", "qutip"])
qi, aer = map(pytest.importorskip, ["qiskit.quantum_info", "qiskit_aer.noise"])
qtn, braket = map(pytest.importorskip, ["quimb.tensor", "braket.circuits"])
REVERSED = [0, 2, 1, 3]


def in_qiskit(kraus):
    return qi.Kraus([k[REVERSED][:, REVERSED] for k in kraus])


def qiskit_circuit(instruction):
    circuit = qiskit.QuantumCircuit(2)
    circuit.append(instruction, [0, 1])
    return circuit


def cirq_circuit(gate, qubits=cirq.LineQubit.range(2)):  # noqa: B008
    return cirq.Circuit(gate.on(*qubits))


def in_qutip(kraus):
    return qutip.kraus_to_super([qutip.Qobj(k, dims=[[2, 2]] * 2) for k in kraus])


# Each takes Kraus matrices on two wires. One in `AMBIGUOUS` has lost the order of its qubits.
CHANNELS = {
    "list": list,
    "pennylane": lambda k: qml.QubitChannel(list(k), [0, 1]),
    "qiskit": in_qiskit,
    "qiskit ptm": lambda k: qi.PTM(in_qiskit(k)),
    "qiskit circuit": lambda k: qiskit_circuit(in_qiskit(k).to_instruction()),
    "aer": lambda k: aer.QuantumError(in_qiskit(k)),
    "aer circuit": lambda k: qiskit_circuit(aer.QuantumError(in_qiskit(k))),
    "cirq": lambda k: cirq.KrausChannel(k),
    "cirq circuit": lambda k: cirq_circuit(cirq.KrausChannel(k)),
    "cirq grid": lambda k: cirq_circuit(cirq.KrausChannel(k), cirq.GridQubit.rect(1, 2)),
    "braket": lambda k: braket.Noise.Kraus(list(k)),
    "qutip": in_qutip,
    "qutip matrix": lambda k: pu.Channel.from_superoperator(in_qutip(k).full(), stacking="columns"),
    "cirq matrix": lambda k: pu.Channel.from_superoperator(
        cirq.kraus_to_superoperator(k), stacking="rows"
    ),
    "qiskit's choi": lambda k: pu.Channel.from_choi(qi.Choi(in_qiskit(k)).data, 4),
    "qiskit's ptm": lambda k: pu.Channel.from_ptm(qi.PTM(in_qiskit(k)).data),
    "qiskit's chi": lambda k: pu.Channel.from_chi(qi.Chi(in_qiskit(k)).data),
}
AMBIGUOUS = {name for name in CHANNELS if "'s" in name}
FROM_QISKIT = {name for name in CHANNELS if name.startswith(("qiskit", "aer"))} - AMBIGUOUS
WRAPPINGS = [
    lambda channel: channel,
    pu.Channel,
    lambda channel: pu.Channel(channel).kraus,
    lambda channel: pu.Channel(channel).kraus_matrices(),
    lambda channel: pu.Channel.from_choi(
        pu.math.nearest_state(pu.Channel(channel).choi, input_dim=4), 4
    ),
]


def with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return function(*arguments), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", CHANNELS)
def test_a_channel_in_every_form(name):
    rng = np.random.default_rng(list(CHANNELS).index(name))
    a, b = (ref.sgn(ref.gaussian(rng, 8, 4)).reshape(2, 4, 4) for _ in range(2))
    wanted = ref.fidelity(a.reshape(2, 16).T / 2, b.reshape(2, 16).T / 2)
    # Numbers in Qiskit's order are right beside their like, and must be noticed beside its objects.
    others = [*AMBIGUOUS, *FROM_QISKIT] if name in AMBIGUOUS else set(CHANNELS) - AMBIGUOUS
    for other in sorted(others):
        first, second = (WRAPPINGS[k] for k in rng.integers(len(WRAPPINGS), size=2))
        found, said = with_warnings(
            pu.process_fidelity, first(CHANNELS[name](a)), second(CHANNELS[other](b))
        )
        if name in AMBIGUOUS and other in FROM_QISKIT:
            assert any("Qiskit's order" in text for text in said), other
        else:
            assert_allclose(found, wanted, atol=1e-6, err_msg=other)
            assert not said or (name in FROM_QISKIT) != (other in FROM_QISKIT), (other, said)


@pytest.mark.parametrize("name", sorted(set(CHANNELS) - AMBIGUOUS))
def test_every_function_takes_every_form_of_channel(name, rng):
    kraus = ref.sgn(ref.gaussian(rng, 8, 4)).reshape(2, 4, 4)

    def results(channel):
        recovery = pu.math.petz_map(channel, np.eye(4) / 4)
        sent = pu.transmit_entanglement(channel, np.eye(4), message_qubits=2, delta=0)
        recovered = sum(abs(np.trace(r @ k)) ** 2 for r in recovery for k in kraus)
        return (
            recovered,
            sent.decoupling_fidelity,
            pu.channel_fidelity(channel, [kraus[0], kraus[1]]),
        )

    assert_allclose(with_warnings(results, CHANNELS[name](kraus))[0], results(kraus), atol=1e-6)


def prepares(ket):
    return ref.sgn(np.column_stack([1e8 * ket, np.eye(4)[:, 1:]]))


def tenpy_state(ket):
    tenpy = pytest.importorskip("tenpy")
    array = tenpy.linalg.np_conserved.Array.from_ndarray_trivial(
        ket.reshape(2, 2), labels=["p0", "p1"]
    )
    sites = [tenpy.networks.site.SpinHalfSite(conserve=None)] * 2
    return tenpy.networks.mps.MPS.from_full(sites, array, unit_cell_width=2)


STATES = {
    "ket": lambda ket: ket,
    "matrix": ref.projector,
    "qiskit": lambda ket: qi.Statevector(ket[REVERSED]),
    "nearest": lambda ket: pu.math.nearest_state(qi.DensityMatrix(ket[REVERSED])),
    "qutip bra": lambda ket: qutip.Qobj(ket, dims=[[2, 2], [1]]).dag(),
    "cirq": lambda ket: cirq.quantum_state(ket, qid_shape=(2, 2)),
    "quimb": lambda ket: qtn.MatrixProductState.from_dense(ket),
    "quimb bra": lambda ket: pytest.importorskip("quimb").qu(ket, qtype="bra"),
    "tenpy": tenpy_state,
}
CIRCUITS = {
    "pennylane": lambda ket: qml.StatePrep(ket, [0, 1]),
    "qiskit gate": lambda ket: qiskit.circuit.library.StatePreparation(ket[REVERSED]),
    "qiskit circuit": lambda ket: qiskit_circuit(qi.Operator(prepares(ket)).reverse_qargs()),
    "cirq circuit": lambda ket: cirq_circuit(cirq.MatrixGate(prepares(ket))),
}


def in_a_qnode(ket, target):
    def circuit():
        qml.StatePrep(ket, [0, 1])
        return pu.fidelity(target, [0, 1], delta=0)

    return qml.QNode(circuit, qml.device("uhlmann.qubit"))()


@pytest.mark.parametrize("name", STATES | CIRCUITS)
def test_a_state_in_every_form(name, rng):
    a, b = (ref.purification(rng, 4, 1).ravel() for _ in range(2))
    wanted, forms = abs(np.vdot(a, b)) ** 2, STATES | CIRCUITS
    assert_allclose(in_a_qnode(b, forms[name](a)), wanted, atol=1e-6)
    for other, make in forms.items():
        functions = [
            lambda *pair: pu.fidelity_matrix(pair, [0, 1], [])[0, 1],
            lambda *pair: pu.fidelity_bounds(*pair, [0, 1]).upper,
            lambda *pair: pu.promises(pu.Copies(pair[0]), pair[1], [0, 1], [])["s_min"] ** 2,
            *[pu.math.fidelity] * (name in STATES and other in STATES),
        ]
        for function in functions:
            found, said = with_warnings(function, forms[name](a), make(b))
            assert_allclose(found, wanted, atol=1e-6, err_msg=other)
            assert not said or {name, other} & {"ket", "matrix", "quimb bra"}, (other, said)


def test_an_array_beside_what_nearest_state_made_of_a_qiskit_object(rng):
    state = qi.DensityMatrix(ref.density(rng, 4))
    assert_allclose(pu.math.fidelity(pu.math.nearest_state(state), state), 1)
    with pytest.warns(UserWarning, match="rho is a Qiskit object or was made from one"):
        pu.math.fidelity(pu.math.nearest_state(state), state.data)
    assert isinstance(np.trace(pu.math.nearest_state(state)), complex)


def test_gates_cliffords_and_pauli_errors():
    circuit = qiskit.QuantumCircuit(3, global_phase=0.3)
    circuit.h(0), circuit.cx(0, 1), circuit.barrier(), circuit.s(1)
    ours = [qml.H(0), qml.CNOT([0, 1]), qml.S(1), qml.Identity(2)]
    for given in circuit, qi.Clifford(circuit), circuit.to_instruction():
        assert_allclose(pu.process_fidelity(given, ours), 1)
    assert_allclose(
        pu.process_fidelity(qiskit.circuit.library.CCXGate(), qml.Toffoli([0, 1, 2])), 1
    )
    assert_allclose(pu.process_fidelity(braket.Gate.CNot(), qml.CNOT([0, 1])), 1)
    flip = [qml.Identity(0), qml.BitFlip(0.1, 1)]
    for error in (
        aer.PauliError(["II", "XI"], [0.9, 0.1]),
        aer.PauliLindbladError(["XI"], [-np.log(0.8) / 2]),
    ):
        assert_allclose(pu.process_fidelity(error, flip), 1)
    a, b = cirq.LineQubit.range(2)
    noisy = cirq.Circuit(cirq.H(a), cirq.CNOT(a, b)).with_noise(cirq.depolarize(0.1))
    wanted = cirq.DensityMatrixSimulator(dtype=np.complex128).simulate(noisy).final_density_matrix
    assert_allclose(pu.fidelity_matrix([noisy, wanted], [0, 1], [2, 3])[0, 1], 1)


def test_what_has_no_one_reading_is_refused():
    measured, open_angle = qiskit.QuantumCircuit(1), qiskit.QuantumCircuit(1)
    measured.measure_all(), open_angle.rx(qiskit.circuit.Parameter("t"), 0)
    grid = [cirq.Circuit(cirq.X(cirq.GridQubit(0, k))) for k in range(2)]
    refused = [
        (measured, np.eye(2), ".a. contains measure.*remove_final_measurements"),
        (open_angle, np.eye(2), ".a. has unbound parameters"),
        (cirq.Circuit(cirq.measure(cirq.q(0))), np.eye(2), "drop_terminal_measurements"),
        (
            cirq.Circuit(cirq.I(cirq.q(0)), cirq.IdentityGate(qid_shape=[3])(cirq.LineQid(1, 3))),
            np.eye(6),
            "qudit",
        ),
        (*grid, "cannot be matched by order"),
    ]
    for a, b, message in refused:
        with pytest.raises(ValueError, match=message):
            pu.process_fidelity(a, b)
    with pytest.raises(ValueError, match="MatrixProductOperator.*purification.*to_dense"):
        pu.fidelity_bounds(qtn.MPO_identity(3), np.eye(8) / 8, range(3))
    with pytest.raises(ValueError, match="has the subsystems"):
        pu.math.fidelity(*(cirq.quantum_state(1, qid_shape=shape) for shape in ((2, 3), (3, 2))))


def test_a_square_list_of_mps_is_a_batch(rng):
    kets = [ref.purification(rng, 4, 1).ravel() for _ in range(4)]
    states = list(map(qtn.MatrixProductState.from_dense, kets))
    assert_allclose(
        pu.math.fidelity(states, kets[0]), [abs(np.vdot(k, kets[0])) ** 2 for k in kets]
    )
    bra = states[0].H
    bra.site_ind_id = "b{}"
    with pytest.warns(UserWarning, match="quimb gives to a bra"):
        pu.math.fidelity(bra, states[0])


def product_state(site, labels):
    mps = pytest.importorskip("tenpy").networks.mps
    return mps.MPS.from_product_state([site] * len(labels), labels, unit_cell_width=len(labels))


def test_spin_up_is_the_same_on_every_site_of_tenpys():
    site = pytest.importorskip("tenpy").networks.site
    sites = [
        kind(conserve=c)
        for kind in (site.SpinHalfSite, site.SpinSite)
        for c in (None, "Sz", "parity")
    ]
    states = [product_state(own, ["up", "down", "up"]) for own in sites]
    for rho, sigma in itertools.combinations(states, 2):
        assert_allclose(pu.math.fidelity(rho, sigma), 1)
    assert_allclose(pu.fidelity_bounds(states[-1], [qml.X(1)], range(3)).lower, 1)
    with pytest.warns(UserWarning, match='stores with "down" first'):
        assert_allclose(pu.math.fidelity(states[-1], np.eye(8)[2]), 1)


def test_one_thermal_state_from_two_of_tenpys_models():
    pytest.importorskip("tenpy")
    from tenpy.models.spins import SpinChain

    spins = SpinChain({"L": 4, "Jx": -4.0, "Jy": 0.0, "Jz": 0.0, "hz": 1.4, "conserve": None})
    bounds = pu.fidelity_bounds(thermal_ising(4, 0.7, 1.0), thermal_state(spins, 1.0), range(4))
    assert_allclose([bounds.lower, bounds.upper], 1, atol=1e-6)


@pytest.mark.parametrize("labels", list(itertools.product(["up", "down"], repeat=2)))
@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
def test_grouped_sites(labels, conserve):
    site = pytest.importorskip("tenpy").networks.site.SpinHalfSite(conserve=conserve)
    state = product_state(site, [*labels, "up", "down"])
    state.group_sites(2)
    index = int("".join("01"[label == "down"] for label in labels) + "01", 2)
    assert_allclose(pu.math.fidelity(state, np.eye(16)[index]), 1)


def test_fermions_on_a_system_in_pieces():
    site = pytest.importorskip("tenpy").networks.site.FermionSite()
    state = product_state(site, ["full", "empty", "full"])
    assert_allclose(pu.fidelity_bounds(state, state, [1, 2]).lower, 1)
    with pytest.warns(UserWarning, match="has fermions, and the system is in several pieces"):
        pu.fidelity_bounds(state, state, [0, 2])


def test_qubits_whose_order_is_in_doubt():
    backwards = cirq.CNOT(*cirq.LineQubit.range(2)[::-1])
    with pytest.warns(UserWarning, match="is read on the wires"):
        pu.process_fidelity(backwards, cirq.unitary(backwards))
    first, second = (cirq.Circuit(cirq.X(cirq.GridQubit(0, k))) for k in range(2))
    with pytest.raises(ValueError, match="cannot be matched by order"):
        pu.process_fidelity(pu.Channel(first), second)
    circuit = qiskit_circuit(qiskit.circuit.library.CXGate())
    kept, moved = (qiskit.transpile(circuit, initial_layout=order) for order in ([0, 1], [1, 0]))
    assert_allclose(pu.process_fidelity(kept, circuit), 1)
    with pytest.warns(UserWarning, match="layout that moves its qubits"):
        pu.process_fidelity(moved, circuit)
