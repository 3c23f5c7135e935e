"""Channels that leak, and channels as one matrix: each is read as what it is, or named."""

import itertools
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pl_uhlmann as pu

BOTH = pytest.mark.parametrize("compare", [pu.process_fidelity, pu.channel_fidelity])
X, TURN = np.array([[0, 1.0], [1, 0]]), qml.RX.compute_matrix(0.3)
DAMPING = np.array([np.diag([1, 0.7**0.5]), [[0, 0.3**0.5], [0, 0]]])


def paulis(qubits):
    single = [kind.compute_matrix() for kind in (qml.I, qml.X, qml.Y, qml.Z)]
    return [reduce(np.kron, word) for word in itertools.product(single, repeat=qubits)]


def forms(kraus):
    """Each matrix of a channel, from its definition."""
    size = len(kraus[0])
    words, units = paulis(size.bit_length() - 1), np.eye(size**2).reshape(-1, size, size)

    def through(state):
        return sum(k @ state @ k.conj().T for k in kraus)

    weights = np.array([[np.trace(word @ k) / size for word in words] for k in kraus])
    return {
        "ptm": np.array([[np.trace(p @ through(q)).real / size for q in words] for p in words]),
        "chi": weights.T @ weights.conj(),
        "rows": np.array([through(unit).ravel() for unit in units]).T,
        "columns": np.array([through(unit.T).T.ravel() for unit in units]).T,
        "choi": sum(np.kron(unit, through(unit)) for unit in units),
    }


READERS = {
    "ptm": pu.Channel.from_ptm,
    "chi": pu.Channel.from_chi,
    "rows": lambda matrix: pu.Channel.from_superoperator(matrix, stacking="rows"),
    "columns": lambda matrix: pu.Channel.from_superoperator(matrix, stacking="columns"),
    "choi": lambda matrix: pu.Channel.from_choi(matrix, round(len(matrix) ** 0.5)),
}


@BOTH
@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("loss", [0.0, 1e-10, 9e-4, 0.2])
@pytest.mark.filterwarnings("ignore:The channels are equal")
def test_lost_trace_is_error(compare, framework, loss):
    def value(x):
        return compare(qml.math.sqrt(1 - x) * ref.like(X, x), X)

    assert_allclose(value(loss), 1 - loss, atol=1e-12)
    assert_allclose(ref.gradient(framework, value, loss), -1, atol=1e-6)


LEAKY = np.diag([1, 0.9995])
WRAPPINGS = {
    "list": lambda: [LEAKY],
    "channel": lambda: pu.Channel(pu.Channel(LEAKY)),
    "gate": lambda: qml.QubitUnitary(LEAKY, 0),
    "qiskit": lambda: pytest.importorskip("qiskit.quantum_info").Kraus([LEAKY]),
    **{name: lambda name=name: READERS[name](forms([LEAKY])[name]) for name in READERS},
}


@pytest.mark.parametrize("wrap", WRAPPINGS.values(), ids=WRAPPINGS)
def test_a_leak_survives_any_wrapping(wrap):
    assert_allclose(pu.process_fidelity(wrap(), np.eye(2)), 0.99975**2, atol=1e-12)
    assert_allclose(pu.channel_fidelity(wrap(), np.eye(2)), 0.9995**2, atol=1e-7)


@pytest.mark.parametrize("whole", [True, False])
def test_a_leak_beside_a_wide_noisy_circuit(whole):
    leaky = np.kron(LEAKY, np.eye(32)) if whole else qml.QubitUnitary(LEAKY, 0)
    noise = [qml.DepolarizingChannel(0.1, wire) for wire in range(1, 6)]
    assert_allclose(pu.process_fidelity(leaky, noise), 0.99975**2 * 0.9**5)


@pytest.mark.parametrize("wires", [1, 6])
def test_a_channel_that_loses_everything(wires):
    noise = [qml.DepolarizingChannel(0.1, wire) for wire in range(wires)]
    assert pu.process_fidelity([np.zeros((2**wires,) * 2)], noise) == 0


def test_a_protocol_mends_typed_digits_and_refuses_a_leak():
    def sent(channel):
        return pu.transmit_entanglement(channel, np.eye(2), message_qubits=1, delta=0).fidelity

    for typed in ([LEAKY], qml.QubitUnitary(LEAKY, 0)):
        with pytest.warns(UserWarning, match="not trace-preserving.*renormalised"):
            assert_allclose(sent(typed), 1)
    with pytest.raises(ValueError, match="add the level that it leaks to"):
        sent(pu.Channel([np.diag([1, 0.9])]))


def test_only_a_gain_is_mended():
    with pytest.warns(UserWarning, match="gains trace"):
        assert_allclose(pu.process_fidelity([np.diag([1.0002, 0.99])], np.eye(2)), 0.995**2)
    with pytest.raises(ValueError, match="first channel .a. gains trace.*at most the identity"):
        pu.process_fidelity([np.diag([1.01, 1])], np.eye(2))


def test_a_transmons_qubit_block():
    lowering = np.diag([1, 2**0.5], 1)
    gate = expm(-1j * np.pi * ((lowering + lowering.T) / 2 - np.diag([0, 0, 4])))[:2, :2]
    assert_allclose(pu.process_fidelity(gate, X), abs(np.trace(X @ gate)) ** 2 / 4)


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("size", [2, 4])
def test_each_matrix_gives_the_channel(name, size, rng):
    kraus = ref.sgn(ref.gaussian(rng, 3 * size, size)).reshape(3, size, size)
    assert_allclose(READERS[name](forms(kraus)[name]).choi, forms(kraus)["choi"], atol=1e-12)


def test_chi_in_qiskits_normalisation():
    channel = pu.Channel.from_chi(2 * forms(DAMPING)["chi"])
    assert_allclose(channel.choi, forms(DAMPING)["choi"], atol=1e-12)


@BOTH
@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
@pytest.mark.parametrize("rate", [0.0, 0.2])
@pytest.mark.filterwarnings("ignore:The channels are equal")
def test_each_matrix_is_differentiable(compare, name, framework, rate):
    ideal, flipped = forms([TURN])[name], forms([X @ TURN])[name]

    def value(p):
        return compare(READERS[name]((1 - p) * ref.like(ideal, p) + p * ref.like(flipped, p)), TURN)

    assert_allclose(value(rate), 1 - rate, atol=1e-7)
    assert_allclose(ref.gradient(framework, value, rate), -1, atol=1e-3)


@pytest.mark.parametrize(
    "name, constructor",
    [("ptm", "from_ptm"), ("rows", "from_superoperator"), ("columns", "from_sup")],
)
@pytest.mark.parametrize("other", [np.eye(4), qml.RX(0.3, 0)])
def test_a_plain_matrix_that_may_be_a_whole_channel(name, constructor, other):
    matrix = forms([qml.Rot.compute_matrix(0.3, 0.8, 1.9)])[name]
    with pytest.warns(UserWarning, match=f".a. is read as a gate.*may well be.*{constructor}"):
        pu.process_fidelity(matrix, other)
    with pytest.warns(UserWarning, match=constructor):
        pu.Channel(matrix)
    # Said to be a gate, or beside one of its size.
    for pair in ([matrix], np.eye(4)), (matrix, qml.IsingXX(0.0, [0, 1])), (matrix, [np.eye(4)]):
        assert_allclose(pu.process_fidelity(*pair), abs(np.trace(matrix)) ** 2 / 16)


@pytest.mark.parametrize("gate", [qml.CNOT, qml.CZ, qml.SWAP, qml.ISWAP, qml.CY, qml.SISWAP])
def test_common_gates_get_no_such_warning(gate):
    assert_allclose(pu.process_fidelity(gate.compute_matrix(), gate.compute_matrix()), 1)


@pytest.mark.parametrize("name", READERS)
def test_a_refusal_names_the_constructor(name):
    constructor = "superoperator" if name in ("rows", "columns") else name
    with pytest.raises(ValueError, match=f"It looks like [^.]*pu.Channel.from_{constructor}"):
        pu.process_fidelity(forms(DAMPING)[name], np.eye(4))


def test_the_wrong_constructor_names_the_right_one():
    with pytest.raises(ValueError, match="looks like a Pauli transfer matrix"):
        pu.Channel.from_choi(forms(DAMPING)["ptm"], 2)
    with pytest.raises(ValueError, match="looks like a Choi matrix"):
        pu.Channel.from_superoperator(forms(DAMPING)["choi"], stacking="rows")
    matrix = sum(np.outer(k.ravel(), k.ravel()) for k in DAMPING)
    with pytest.raises(ValueError, match="output seems to come first") as refusal:
        pu.Channel.from_choi(matrix, 2)
    advised = eval(str(refusal.value).partition("Pass ")[2].rstrip("."))
    assert_allclose(pu.Channel.from_choi(advised, 2).choi, forms(DAMPING)["choi"], atol=1e-12)
    with pytest.raises(ValueError, match="stacking must be one of"):
        pu.Channel.from_superoperator(np.eye(4), stacking="C")
    with pytest.raises(ValueError, match="4ⁿ Pauli words"):
        pu.Channel.from_ptm(np.eye(9))
    with pytest.warns(UserWarning, match="loses 40.0%.*scale it"):
        pu.Channel.from_choi(0.3 * forms(DAMPING)["choi"], 2)


def test_a_chi_matrix_does_not_pass_through_nearest_state_unseen():
    with pytest.warns(UserWarning, match="had to move by.*from_chi"):
        pu.math.nearest_state(forms(DAMPING)["chi"], input_dim=2)


def test_a_propagator_of_dynamiqs():
    dq = pytest.importorskip("dynamiqs")
    result = dq.mepropagator(0.15 * dq.sigmay(), [0.3 * dq.sigmam()], np.array([0, 1.0]))
    jump, drive = 0.3 * np.array([[0, 0], [1, 0]]), 0.15 * qml.Y.compute_matrix()
    drift = -1j * drive - jump.T @ jump / 2
    rows = expm(np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift.conj()) + np.kron(jump, jump))
    wanted = pu.Channel.from_superoperator(rows, stacking="rows").choi
    for given in result, result.final_propagator:
        assert_allclose(pu.Channel(given).choi, wanted, atol=1e-5)
    with pytest.raises(ValueError, match="final_propagator"):
        pu.Channel(result.propagators)


def test_a_circuit_beside_the_matrix_that_pennylane_gives_it():
    gate = qml.CNOT([1, 0])
    for circuit in gate, pu.Channel(gate), [gate, qml.BitFlip(0.0, 1)]:
        for pair in (circuit, qml.matrix(gate)), (pu.Channel(qml.matrix(gate)), circuit):
            with pytest.warns(UserWarning, match=r"qml.matrix would take them as \[1, 0\]"):
                pu.process_fidelity(*pair)
    assert_allclose(pu.process_fidelity(pu.Channel(gate, [1, 0]), qml.matrix(gate)), 1)
    assert_allclose(pu.process_fidelity(qml.CZ([1, 0]), qml.CZ.compute_matrix()), 1)


@pytest.mark.parametrize("other", [np.eye(2), pu.Channel(qml.Identity("q"))])
@pytest.mark.parametrize("order", [1, -1])
def test_channels_are_compared_by_position(other, order):
    assert_allclose(pu.process_fidelity(*(pu.Channel(qml.BitFlip(0.1, 3)), other)[::order]), 0.9)


def test_a_qutrit_channels_own_kraus_matrices(rng):
    a, b = (ref.sgn(ref.gaussian(rng, 9, 3)).reshape(3, 3, 3) for _ in range(2))
    own = [pu.Channel(kraus).kraus_matrices() for kraus in (a, b)]
    assert_allclose(own, [a, b], atol=1e-12)
    assert_allclose(
        pu.process_fidelity(*own), ref.fidelity(*(k.reshape(3, 9).T / 3**0.5 for k in (a, b)))
    )


def test_qutips_chi_has_another_sign_and_needs_its_tag():
    qutip, jax = map(pytest.importorskip, ["qutip", "jax"])
    gate = qml.RY.compute_matrix(0.5)
    chi = qutip.to_chi(whole := qutip.to_super(qutip.Qobj(gate)))
    assert_allclose(pu.process_fidelity(pu.Channel.from_chi(chi), gate), 1)
    with pytest.raises(ValueError, match="pass the Qobj"):
        pu.Channel.from_chi(chi.full())
    assert np.isnan(jax.jit(lambda m: pu.Channel.from_chi(m).choi)(chi.full())).all()
    with pytest.raises(ValueError, match="cannot undo to_superpauli"):
        pu.Channel(qutip.to_superpauli(whole))


@pytest.mark.parametrize(("kept", "read"), [(0.45, 0.9), (0.58, 0.58)])
@pytest.mark.parametrize("jit", [False, True])
def test_a_choi_matrix_whose_normalisation_is_unclear(kept, read, jit):
    def value(scale):
        choi = scale * forms([np.eye(2)])["choi"]
        return pu.process_fidelity(pu.Channel.from_choi(choi, 2), np.eye(2))

    function = pytest.importorskip("jax").jit(value) if jit else value
    assert_allclose(function(0.99), 0.99)
    with pytest.warns(UserWarning, match="is read as a map that loses"):
        assert_allclose(function(kept), read)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("leaky", "ideal", "expected"),
    [
        (lambda s: qml.DiagonalQubitUnitary(s ** np.arange(2.0), 0), np.eye(2), 0.95**2),
        (lambda s: qml.ctrl(qml.QubitUnitary(s * X, 1), 0), qml.CNOT([0, 1]), 0.95**2),
        (lambda s: qml.adjoint(qml.QubitUnitary(s * X, 0) @ qml.I(0)), X, 0.81),
    ],
)
def test_a_leak_stays_inside_any_gate(leaky, ideal, expected, jit):
    def value(scale):
        return pu.process_fidelity(leaky(scale), ideal)

    assert_allclose((pytest.importorskip("jax").jit(value) if jit else value)(0.9), expected)


def test_a_state_cannot_have_a_diagonal_gate_that_leaks():
    with pytest.raises(ValueError, match="DiagonalQubitUnitary in .* is not unitary"):
        pu.fidelity_bounds(qml.DiagonalQubitUnitary(np.array([1, 0.9]), 0), qml.H(0), [0])


def test_a_transfer_matrix_does_not_pass_for_a_leaky_gate():
    matrix, ideal = 0.94 * np.diag([1, 0.99, 0.99, 0.99]), np.eye(4)
    with pytest.warns(UserWarning, match="may well be a Pauli transfer matrix"):
        pu.process_fidelity(matrix, ideal)
    with pytest.raises(ValueError, match="needs its constructor"):
        pu.process_fidelity(pu.Channel.from_ptm(matrix), ideal)


@pytest.mark.parametrize("library", ["pl_uhlmann", "qutip", "qiskit.quantum_info"])
def test_a_wrapped_matrix_does_not_vouch_for_the_one_beside_it(library):
    kind = {"pl_uhlmann": "Channel", "qutip": "Qobj"}.get(library, "Operator")
    ideal = getattr(pytest.importorskip(library), kind)(np.eye(4))
    with pytest.warns(UserWarning, match="may well be a Pauli transfer matrix"):
        pu.process_fidelity(np.diag([1, 0.99, 0.99, 0.99]), ideal)
    assert_allclose(pu.process_fidelity(np.kron(X, X), pu.Channel.from_ptm(np.eye(16))), 0)


def test_the_worst_case_of_equal_matrices_has_no_one_slope():
    def value(loss):
        return pu.channel_fidelity(qml.numpy.diag((1 - loss) ** np.array([0, 0.5])), np.eye(2))

    with pytest.warns(UserWarning, match="every input is the worst"):
        qml.grad(value)(qml.numpy.array(0.0))
    assert_allclose(qml.grad(value)(qml.numpy.array(0.01)), -1, rtol=1e-3)


@BOTH
@pytest.mark.parametrize("wires", [[1, 0], [1, 2], ["b", "a"]])
def test_a_circuit_beside_a_dilation_is_read_on_its_input_wires(compare, wires):
    gates = [qml.RX(0.3, wires[1]), qml.CNOT(wires)]
    for circuit in gates, [qml.X(wires[0])]:
        assert_allclose(compare(pu.Channel.from_stinespring(circuit, wires, wires), circuit), 1)


def test_a_circuit_on_other_wires_than_a_dilations_goes_by_position():
    flip = pu.Channel.from_stinespring([qml.RY(1.0, "e"), qml.CNOT(["e", "in"])], ["in"], ["in"])
    assert_allclose(pu.process_fidelity(flip, qml.BitFlip(np.sin(0.5) ** 2, 0)), 1)
