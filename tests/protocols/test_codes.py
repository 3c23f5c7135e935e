"""Protocols as objectives, at the size of real codes, and against the gates."""

import functools

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

CODES = {
    "Leung": (["XXXX", "ZZII", "IIZZ"], 0.9823761, 0.9831041),
    "five-qubit": (["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"], 0.9827062, 0.9844875),
}


def code_of(words):
    wires = range(len(words[0]))
    total = sum(qml.matrix(qml.pauli.string_to_pauli_word(w), wire_order=wires) for w in words)
    return np.linalg.eigh(total)[1][:, -2:]


def on_each(kind, strength, count):
    return lambda: [kind(strength, wire) for wire in range(count)]


@pytest.mark.parametrize("words, petz, decoupling", CODES.values(), ids=CODES)
def test_real_codes_reach_the_values_of_the_formulas(words, petz, decoupling):
    code, wires = code_of(words), list(range(len(words[0])))
    damping, entangled = on_each(qml.AmplitudeDamping, 0.1, len(wires)), code.T.ravel() / 2**0.5

    @qml.qnode(qml.device("uhlmann.mixed"))
    def output(recovery, kept):
        qml.StatePrep(entangled, ["reference", *wires])
        damping()
        qml.apply(recovery)
        return qml.density_matrix(["reference", *kept])

    for delta in (0, 0.05):
        op = pu.PetzRecovery(damping, code @ code.conj().T / 2, wires, delta=delta)
        assert_allclose(entangled.conj() @ output(op, wires) @ entangled, petz, atol=delta + 1e-7)
        result = pu.transmit_entanglement(damping, code, message_qubits=1, delta=delta)
        assert_allclose(result.decoupling_fidelity, decoupling, atol=1e-7)
        decoded = output(pu.UhlmannDecoder(damping, code, wires, ["out"], delta=delta), ["out"])
        assert_allclose(decoded[::3, ::3].sum() / 2, result.fidelity, atol=1e-10)
        assert {type(result.fidelity), type(result.decoupling_fidelity), type(result.bound)} == {
            float
        }


@pytest.mark.parametrize("degree", [None, 1, 7])
@pytest.mark.parametrize("use", ["plain", "work measured", "work dirty", "inverse"])
@pytest.mark.parametrize("kind", ["random", "equal"])
def test_the_mixed_device_applies_the_circuits_own_channel(rng, degree, use, kind):
    """B is larger than A, so part of the input meets a singular value of zero."""
    rho, other = (ref.purification(rng, 2, 4).ravel() for _ in range(2))
    start, sigma = ref.purification(rng, 2, 4).ravel(), rho if kind == "equal" else other
    op = pu.UhlmannTransform(rho, sigma, [0], [1, 2], work_wires=[3, 4, 5], delta=0, degree=degree)

    def circuit():
        qml.StatePrep(start, [0, 1, 2])
        if use == "work dirty":
            qml.RX(0.4, 4)
        qml.apply(op.adjoint() if use == "inverse" else op)
        return qml.density_matrix(range(6 if use == "work measured" else 3))

    expected = qml.QNode(circuit, qml.device("lightning.qubit" if degree else "uhlmann.qubit"))()
    assert_allclose(qml.QNode(circuit, qml.device("uhlmann.mixed"))(), expected, atol=1e-9)


def test_the_reported_fidelities_are_those_of_the_gates(rng):
    state, unitary = ref.purification(rng, 2, 4).ravel(), pu.random_unitary(1, seed=rng)
    op = pu.StateMerging(state, unitary, [2], [3], [4], reference_qubits=1, delta=0.9, rank=2)

    @qml.qnode(qml.device("lightning.qubit"))
    def merged():
        qml.StatePrep(state, [0, 1, 2])
        qml.QubitUnitary(unitary, 1)
        qml.CNOT([1, 3])
        qml.apply(op)
        return qml.density_matrix([0, 4, 2])

    result = pu.merge_state(state, (1, 1, 1), ebits=0, unitary=unitary, delta=0.9, rank=2)
    assert_allclose(result.fidelity, state.conj() @ merged() @ state, atol=1e-10)


def transmitted(x, delta=0.3, wrap=lambda channel: channel):
    def encoder():
        qml.RY(x[0], 1)
        qml.CRX(1.1, [0, 1])

    channel = wrap(on_each(qml.AmplitudeDamping, x[1], 2))
    return pu.transmit_entanglement(channel, encoder, message_qubits=1, delta=delta)


def turn(angle):
    matrix = qml.RX.compute_matrix(angle)
    return ref.like(pu.random_unitary(1, seed=0), angle) @ matrix


def from_matrices(x):
    kraus = qml.math.stack([0.8 * turn(x[0]), 0.6 * turn(-x[0]) @ turn(x[0] ** 2)])
    return pu.transmit_entanglement(kraus, turn(x[1]), message_qubits=1, delta=0)


def merged(x, delta=0.3, wrap=lambda state: state):
    first, second = (ref.like(ket, x) for ket in pu.random_unitary(3, seed=1).T[:2])
    state = qml.math.cos(x[0]) * first + qml.math.sin(x[0]) * second
    return pu.merge_state(wrap(state), (1, 1, 1), ebits=0, unitary=turn(x[1]), delta=delta)


OBJECTIVES = {
    "gates": transmitted,
    "exact": functools.partial(transmitted, delta=0),
    "matrices": from_matrices,
    "merging": merged,
}


def assert_differentiable(framework, protocol):
    def objective(x):
        result = protocol(x)
        return result.fidelity + 2 * result.decoupling_fidelity + 4 * result.bound

    x = np.array([0.7, 0.2])
    expected = ref.finite_difference(objective, x)
    assert np.abs(expected).max() > 0.01
    assert_allclose(ref.gradient(framework, objective, x), expected, atol=1e-6)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_protocols_are_differentiable(framework, name):
    assert_differentiable(framework, OBJECTIVES[name])


@pytest.mark.parametrize("name", ["exact", "merging"])
def test_protocols_are_differentiable_under_jit(name):
    assert_differentiable("jit", OBJECTIVES[name])


def test_merging_from_copies_is_differentiable():
    assert_differentiable("torch", functools.partial(merged, delta=0.6, wrap=pu.Copies))


@pytest.mark.parametrize("edge, sign", [(0.0, 1), (1.0, -1)])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_slopes_at_the_edge_of_the_noise_are_one_sided(framework, edge, sign):
    """The repetition code corrects the flips of its qubits, and not a phase flip."""

    def objective(name, x):
        def noise():
            on_each(qml.BitFlip, x[0], 3)()
            qml.PhaseFlip(x[1], 0)

        code = np.eye(8)[:, [0, 7]]
        return getattr(pu.transmit_entanglement(noise, code, message_qubits=1, delta=0), name)

    for name in ("decoupling_fidelity", "fidelity"):
        function, x, step = functools.partial(objective, name), np.full(2, edge), sign * 1e-7
        expected = [(function(x + step * unit) - function(x)) / step for unit in np.eye(2)]
        assert_allclose(ref.gradient(framework, function, x), expected, atol=2e-3)
        assert abs(expected[0]) < 2e-3 < abs(expected[1])


def test_results_are_floats_unless_a_derivative_is_taken():
    torch = pytest.importorskip("torch")
    for x in (torch.tensor([0.7, 0.2]), qml.numpy.array([0.7, 0.2])):
        assert type(transmitted(x).fidelity) is float
    result = transmitted(torch.tensor([0.7, 0.2], requires_grad=True))
    assert str(result) == str(transmitted([0.7, 0.2]))


def test_a_batch_of_encoders_is_refused():
    encoder = qml.RX(np.array([0.1, 0.2]), 0)
    with pytest.raises(ValueError, match="There is a batch in"):
        pu.transmit_entanglement(qml.BitFlip(0.1, 0), encoder, message_qubits=1, delta=0.1)


def erased(odds=1.0, **options):
    loss, code = qml.ResetError(odds, 0.0, 2), code_of(CODES["Leung"][0])
    return pu.transmit_entanglement(loss, code, message_qubits=1, **{"delta": 0.05} | options)


def test_a_found_degree_is_lower_and_keeps_its_bound():
    result = erased(degree="auto", seed=0)
    assert result.degree < erased().degree / 3
    assert 0.95 <= result.bound <= result.fidelity == erased(degree=result.degree).fidelity
    assert result == erased(degree="auto", seed=0)


def test_the_search_runs_on_the_given_device_and_is_counted():
    runs = []

    @qml.transform
    def counted(tape):
        degree = tape[0].routine.exchange.polynomial.degree
        runs.append(tape.shots.total_shots * (2 * degree + 1))
        return [tape], lambda results: results[0]

    result = erased(degree="auto", device=counted(qml.device("uhlmann.qubit")))
    assert result.queries - 2 * result.degree == result.search_queries == sum(runs) > 0


def test_merging_finds_its_degree_while_it_is_differentiated():
    def merge(angle, degree):
        state = [qml.H(0), qml.CNOT([0, 1]), qml.CRY(angle, [1, 2])]
        options = {"ebits": 0, "unitary": "haar", "delta": 0.1, "degree": degree, "seed": 4}
        return pu.merge_state(state, (1, 1, 1), **options)

    found = merge(2.0, "auto")
    assert found.degree < merge(2.0, None).degree and found.bound <= found.fidelity
    slope = ref.gradient("autograd", lambda x: merge(x, "auto").fidelity, 2.0)
    assert_allclose(
        slope, ref.finite_difference(lambda x: merge(x, found.degree).fidelity, 2.0), atol=1e-7
    )


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: erased(degree="best"), "auto"),
        (lambda: erased(degree="auto", delta=0), "no degree to find"),
        (lambda: erased(device="default.qubit"), "device runs the search"),
        (
            lambda: pytest.importorskip("jax").jit(lambda p: erased(p, degree="auto").fidelity)(
                0.1
            ),
            "jit and vmap hide",
        ),
        (
            lambda: pu.merge_state(
                pu.Copies(qml.H(0)), (1, 1, 1), ebits=0, unitary="haar", delta=0.1, degree="auto"
            ),
            "runs circuits backwards",
        ),
    ],
)
def test_what_the_search_refuses(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
