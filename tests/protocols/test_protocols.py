import functools
import itertools

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import chisquare, unitary_group

import pl_uhlmann as pu


def kron(*factors):
    return functools.reduce(np.kron, factors)


def random_kraus(rng, d_in, d_out, count):
    return unitary_group.rvs(d_out * count, random_state=rng)[:, :d_in].reshape(count, d_out, d_in)


def damping(gamma):
    return np.array([np.diag([1, np.sqrt(1 - gamma)]), np.sqrt(gamma) * np.eye(2, k=1)])


def send(kraus, state):
    return sum(k @ state @ k.conj().T for k in kraus)


def choi(kraus):
    return sum(ref.projector(k.T.ravel()) for k in kraus)


def test_every_description_of_a_channel():
    def dilation():
        qml.CRY(2 * np.arcsin(np.sqrt(0.3)), ["in", "out"])
        qml.CNOT(["out", "in"])
        qml.SWAP(["in", "out"])

    expected = choi(damping(0.3))
    for channel in (
        pu.Channel(damping(0.3).tolist()),
        pu.Channel(qml.AmplitudeDamping(0.3, "q")),
        pu.Channel(lambda: (qml.Z(4), qml.AmplitudeDamping(0.3, 4), qml.Z(4))),
        pu.Channel.from_choi(expected, 2),
        pu.Channel.from_choi(expected / 2, 2),
        pu.Channel.from_stinespring(dilation, ["in"], ["out"]),
    ):
        assert_allclose(choi(channel.kraus), expected, atol=1e-12)


@pytest.mark.parametrize("d_in, d_out, count", [(4, 2, 3), (2, 4, 1), (2, 3, 5)])
def test_channels_that_change_size(rng, d_in, d_out, count):
    kraus = random_kraus(rng, d_in, d_out, count)
    for channel in (pu.Channel(kraus), pu.Channel.from_choi(choi(kraus), d_in)):
        assert_allclose(choi(channel.kraus[:, :d_out]), choi(kraus), atol=1e-12)


NOISE = {
    "amplitude": lambda p: qml.AmplitudeDamping(p, 0),
    "phase": lambda p: qml.PhaseDamping(p, 0),
    "bit flip": lambda p: qml.BitFlip(p, 0),
    "phase flip": lambda p: qml.PhaseFlip(p, 0),
    "depolarising": lambda p: qml.DepolarizingChannel(p, 0),
    "thermal": lambda p: qml.GeneralizedAmplitudeDamping(p, 0.3, 0),
    "reset": lambda p: qml.ResetError(p, 0.1, 0),
    "pauli": lambda p: qml.PauliError("XY", p, [0, 1]),
}


@pytest.mark.parametrize("noise", NOISE.values(), ids=NOISE)
@pytest.mark.parametrize(
    "framework, device", [("autograd", "lightning.qubit"), ("torch", "uhlmann.qubit")]
)
def test_purify_trains_gates_and_noise(rng, noise, framework, device):
    target = ref.density(rng, 4, rank=2)

    def noisy(x):
        qml.Rot(0.2, x[0], 0.4, 0)
        qml.CRX(1.0, [0, 1])
        noise(x[1])
        qml.H(0)

    @qml.qnode(qml.device("default.mixed"))
    def state(x):
        noisy(x)
        return qml.density_matrix([0, 1])

    @qml.qnode(qml.device(device))
    def measured(x):
        pu.purify(noisy, [2, 3, 4])(x)
        return pu.fidelity(target, [0, 1], [2, 3, 4], degree=1)

    def expected(x):
        return np.trace(state(x) @ target).real ** 2

    x = np.array([1.1, 0.2])
    assert_allclose(measured(x), expected(x), atol=1e-12)
    assert_allclose(
        ref.gradient(framework, measured, x), ref.finite_difference(expected, x), atol=1e-8
    )


def test_purify_has_a_slope_at_zero_noise():
    @qml.qnode(qml.device("default.qubit"))
    def mean(p):
        pu.purify(NOISE["depolarising"], [1, 2])(p)
        return qml.expval(qml.Z(0))

    assert_allclose(ref.gradient("autograd", mean, 0.0), -4 / 3, atol=1e-6)


def decoupling(kraus, encoder, message, ebits):
    """F(Psi^RE, pi^R x Psi^E), from the Kraus matrices."""
    d_r = 2**message
    sent = (np.asarray(kraus) @ encoder).reshape(len(kraus), -1, d_r, 2**ebits) / np.sqrt(
        d_r * 2**ebits
    )
    joint = ref.reduced(sent.transpose(2, 0, 1, 3).reshape(d_r * len(kraus), -1))
    environment = ref.reduced(sent.reshape(len(kraus), -1))
    return ref.density_fidelity(joint, np.kron(np.eye(d_r) / d_r, environment))


def assert_meets_its_bound(result, expected, delta):
    assert_allclose(result.decoupling_fidelity, expected, atol=1e-9)
    assert expected - delta <= max(result.bound, expected - 1) <= result.fidelity <= 1


@pytest.mark.parametrize("kind", ["haar", "clifford"])
@pytest.mark.parametrize(
    "message, ebits, d_out, count", [(1, 0, 2, 2), (1, 1, 2, 3), (1, 2, 4, 2), (2, 0, 4, 2)]
)
def test_decoder_from_a_dilation(rng, kind, message, ebits, d_out, count):
    kraus = random_kraus(rng, 2 ** (message + ebits), d_out, count)
    result = pu.transmit_entanglement(
        kraus, kind, message_qubits=message, ebits=ebits, delta=0.02, seed=3
    )
    encoder = pu.random_unitary(message + ebits, kind, seed=3)
    assert_meets_its_bound(result, decoupling(kraus, encoder, message, ebits), 0.02)
    assert result.queries == 2 * result.degree and result.copies == 0


def test_decoder_from_uses_of_the_channel():
    encoder = pu.random_unitary(1, seed=1)
    uses = pu.ChannelUses(qml.AmplitudeDamping(0.1, 0), eigenvalue_min=0.05)
    result = pu.transmit_entanglement(uses, encoder, message_qubits=1, delta=0.05, s_min=0.02)
    assert_meets_its_bound(result, decoupling(damping(0.1), encoder, 1, 0), 0.05)
    assert result.queries == 0 < result.copies


def test_the_correction_gives_both_copies_one_environment(rng):
    """With an ebit the whole decoder is too large for a test, but its two states are not."""
    from pl_uhlmann.engines.dense.density.routines import Sources
    from pl_uhlmann.protocols.decoder import _Link

    kraus, encoder = random_kraus(rng, 4, 2, 2), pu.random_unitary(2, seed=2)
    *states, system = _Link.read(pu.ChannelUses(kraus), encoder, 1, 1).from_uses()
    kets = []
    for state in states:
        ket = ref.power(Sources(np.ones(1), {}).density(state.copy), 0.5).ravel()
        ops = [
            qml.StatePrep(ket, state.placement),
            pu.templates.base.Subcircuit(state.finish, range(8)),
        ]
        tape = qml.tape.QuantumScript(ops, [qml.state()])
        kets.append(
            qml.execute([tape], qml.device("default.qubit", wires=8))[0].reshape(2**system, -1)
        )
    assert_allclose(ref.fidelity(*kets), decoupling(kraus, encoder, 1, 1), atol=1e-9)


ERASURE_CODE = np.eye(16)[:, [[0b0000, 0b1111], [0b0011, 0b1100]]].sum(axis=2) / np.sqrt(2)


@pytest.mark.parametrize("lost", range(4))
def test_the_four_qubit_code_survives_an_erasure(lost):
    result = pu.transmit_entanglement(
        qml.ResetError(1.0, 0.0, lost), ERASURE_CODE, message_qubits=1, delta=0.01, rank=4
    )
    assert_allclose(result.decoupling_fidelity, 1, atol=1e-6)
    assert result.fidelity >= 0.99


def test_decoder_in_a_users_circuit():
    def encoder():
        qml.CNOT([0, 1])
        qml.CNOT([0, 2])

    def flips():
        qml.BitFlip(0.4, 1)

    @qml.qnode(qml.device("uhlmann.mixed"))
    def decoded():
        qml.RX(0.8, 0)
        encoder()
        flips()
        pu.UhlmannDecoder(flips, encoder, [0, 1, 2], ["message"], delta=0.01)
        return qml.expval(qml.Y("message"))

    assert_allclose(decoded(), -np.sin(0.8), atol=0.02)


def test_random_cliffords_are_uniform(rng):
    paulis = [qml.matrix(op) for op in (qml.I(0), qml.X(0), qml.Y(0), qml.Z(0))]
    strings = np.array([kron(*word) for word in itertools.product(paulis, repeat=2)])
    images = []
    for _ in range(600):
        unitary = pu.random_unitary(2, "clifford", seed=rng)
        weights = np.einsum("pij,qji->pq", unitary @ strings @ unitary.conj().T, strings).real / 4
        assert_allclose(np.sort(np.abs(weights))[:, -1], 1)
        images.append([round(row @ np.arange(16)) for row in weights[[1, 3, 12]]])
    for column in np.transpose(images):
        counts = np.unique(column, return_counts=True)[1]
        assert len(counts) == 30 and chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("wrap", [lambda state: state, pu.Copies], ids=["circuit", "copies"])
@pytest.mark.parametrize(
    "qubits, ebits", [((1, 1, 1), 0), ((1, 2, 1), 1), ((0, 1, 1), 1), ((1, 1, 0), 0)]
)
def test_state_merging(rng, wrap, qubits, ebits):
    d_r, d_a, d_b = (2**n for n in qubits)
    state, unitary = ref.purification(rng, d_r, d_a * d_b), unitary_group.rvs(d_a, random_state=rng)
    result = pu.merge_state(wrap(state.ravel()), qubits, ebits=ebits, unitary=unitary, delta=0.05)
    turned = (unitary @ state.reshape(d_r, d_a, d_b)).reshape(-1, d_b)
    measured = np.equal.outer(*[np.arange(d_r * d_a) % (d_a >> ebits)] * 2) * ref.reduced(turned)
    expected = ref.density_fidelity(measured, np.kron(ref.reduced(state), np.eye(d_a) / d_a))
    assert_meets_its_bound(result, expected, 0.05)


def test_merging_after_a_real_measurement():
    ghz = np.eye(8)[[0, 7]].sum(axis=0) / np.sqrt(2)

    @qml.qnode(qml.device("uhlmann.mixed"))
    def merged():
        qml.StatePrep(ghz, [0, 1, 2])
        qml.H(1)
        qml.cond(qml.measure(1), qml.X)(3)
        pu.StateMerging(ghz, qml.H(0), [2], [3], [4], reference_qubits=1, work_wires=range(10, 16))
        return qml.density_matrix([0, 4, 2])

    assert ghz @ merged() @ ghz >= 0.95


def through(op, inputs, outputs, start=None):
    """The output for half of a state, by default the maximally entangled one."""
    start = np.eye(2**inputs) / 2 ** (inputs / 2) if start is None else start
    reference = [f"r{k}" for k in range(len(start).bit_length() - 1)]

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit():
        qml.StatePrep(start.ravel(), [*reference, *range(inputs)])
        qml.apply(op)
        return qml.density_matrix([*reference, *outputs])

    return circuit()


def test_stinespring_isometry_and_its_inverse():
    uses = pu.ChannelUses(damping(0.3))
    dilated = ref.power(choi(damping(0.3)) / 2, 0.5).ravel()
    forward = pu.StinespringIsometry(uses, [0, 1, 2], delta=0.1)
    distance = ref.trace_distance(through(forward, 1, [0, 1, 2]), ref.projector(dilated))
    assert distance <= forward.error_bound <= 0.1

    inverse = pu.StinespringInverse(uses, [0, 1, 2], "flag", delta=0.1)
    result = through(inverse, 3, [0, 1, 2, "flag"])
    undo = np.kron(dilated.reshape(2, 8).conj() * np.sqrt(2), np.eye(4, 1))
    assert ref.trace_distance(result[::2, ::2], choi([undo]) / 8) <= inverse.error_bound <= 0.1
    # Selecting on the other wires alone would let in what the flag rejects.
    rejected = np.diag(result).real.reshape(8, 2, 4, 2)[:, :, 0, 1].sum()
    assert rejected > 0.1


def petz_kraus(kraus, sigma):
    return [ref.power(sigma, 0.5) @ k.conj().T @ ref.power(send(kraus, sigma), -0.5) for k in kraus]


def petz_distance(op, kraus, sigma):
    d_out, d_in = kraus[0].shape
    support = ref.power(send(kraus, sigma), 0)
    support /= np.linalg.norm(support)
    result = through(op, d_out.bit_length() - 1, range(d_in.bit_length() - 1), support.T)
    return ref.trace_distance(result, choi([k @ support for k in petz_kraus(kraus, sigma)]))


@pytest.mark.parametrize(
    "d_in, d_out, count, rank",
    [
        (2, 2, 3, 2),
        (2, 4, 2, 1),
        (4, 2, 2, 4),
        (2, 8, 1, 2),
        (4, 4, 1, 2),
        (8, 2, 4, 3),
        (8, 8, 2, 2),
    ],
)
def test_petz_against_the_formula(rng, d_in, d_out, count, rank):
    kraus, sigma = random_kraus(rng, d_in, d_out, count), ref.density(rng, d_in, rank)
    op = pu.PetzRecovery(kraus, sigma, range(max(d_in, d_out).bit_length() - 1), delta=0.02)
    assert petz_distance(op, kraus, sigma) <= op.error_bound <= 0.02
    image = ref.power(send(kraus, sigma), 0.5)
    restored = through(op, d_out.bit_length() - 1, range(d_in.bit_length() - 1), image.T)
    assert (
        ref.trace_distance(np.einsum("rarb->ab", restored.reshape(d_out, d_in, d_out, d_in)), sigma)
        <= 0.02
    )


@pytest.mark.parametrize("name", ["amplitude", "depolarising", "thermal"])
def test_petz_of_named_channels_on_every_device(rng, name):
    channel, sigma = NOISE[name](0.3), ref.density(rng, 2)
    op = pu.PetzRecovery(channel, sigma, [0], delta=0.1)
    assert petz_distance(op, channel.kraus_matrices(), sigma) <= op.error_bound <= 0.1

    def circuit():
        qml.RX(1.0, 0)
        qml.apply(op)
        return qml.density_matrix([0])

    gates = qml.QNode(circuit, qml.device("lightning.qubit"))()
    for device in ("uhlmann.qubit", "uhlmann.mixed"):
        assert_allclose(qml.QNode(circuit, qml.device(device))(), gates, atol=1e-10)


def test_petz_of_a_reset_keeps_the_trace():
    op = pu.PetzRecovery([np.diag([1, 0]), np.eye(2, k=1)], np.eye(2) / 2, [0])
    result = through(op, 1, [0])
    assert_allclose(np.einsum("rasa->rs", result.reshape(2, 2, 2, 2)), np.eye(2) / 2, atol=1e-12)
    assert_allclose(2 * result[:2, :2], np.eye(2) / 2, atol=0.05)


@pytest.mark.parametrize("as_channel", [False, True])
def test_the_damping_code_beats_the_bare_qubit(as_channel):
    gamma = 0.1
    kraus = np.array([kron(*word) for word in itertools.product(damping(gamma), repeat=4)])
    code = ERASURE_CODE
    if as_channel:
        op = pu.PetzRecovery(kraus @ code, np.eye(2) / 2, range(4), delta=0.01)
    else:
        op = pu.PetzRecovery(kraus, code @ code.T / 2, range(4), delta=0.01)
    goal = (np.eye(2) if as_channel else code.T).ravel() / np.sqrt(2)

    @qml.qnode(qml.device("uhlmann.mixed"))
    def recovered():
        qml.StatePrep(code.T.ravel() / np.sqrt(2), ["r", 0, 1, 2, 3])
        for wire in range(4):
            qml.AmplitudeDamping(gamma, wire)
        qml.apply(op)
        return qml.density_matrix(["r", 0] if as_channel else ["r", 0, 1, 2, 3])

    assert (goal @ recovered() @ goal).real > 0.975 > (1 + np.sqrt(1 - gamma)) ** 2 / 4


@pytest.mark.parametrize("sampled", [False, True])
def test_petz_from_a_black_box(sampled):
    sigma = np.array([[0.4, 0.1j], [-0.1j, 0.6]])
    given = pu.MixedCopies(sigma, eigenvalue_min=0.3) if sampled else sigma
    op = pu.PetzRecovery(pu.ChannelUses(damping(0.3)), given, [0], delta=0.1, eigenvalue_min=0.35)
    assert petz_distance(op, damping(0.3), sigma) <= op.error_bound <= 0.1
    assert op.copies > 0


def best_fidelity(rho, sigma, d_a):
    """The greatest F(T(rho), sigma) over channels T on the second half."""
    d_b, d_c = len(rho) // d_a, len(sigma) // d_a
    cvxpy = pytest.importorskip("cvxpy")
    channel = cvxpy.Variable((d_b * d_c,) * 2, hermitian=True)
    blocks = rho.reshape(d_a, d_b, d_a, d_b)
    image = sum(
        cvxpy.kron(blocks[:, i, :, j], channel[i * d_c : (i + 1) * d_c, j * d_c : (j + 1) * d_c])
        for i, j in itertools.product(range(d_b), repeat=2)
    )
    levels, basis = np.linalg.eigh(sigma)
    factor = basis[:, levels > 1e-9] * np.sqrt(levels[levels > 1e-9])
    cross = cvxpy.Variable(factor.shape, complex=True)
    constraints = [
        channel >> 0,
        cvxpy.partial_trace(channel, (d_b, d_c), 1) == np.eye(d_b),
        cvxpy.bmat([[image, cross], [cross.H, np.eye(factor.shape[1])]]) >> 0,
    ]
    objective = cvxpy.Maximize(cvxpy.real(cvxpy.trace(factor.conj().T @ cross)))
    return cvxpy.Problem(objective, constraints).solve("CLARABEL") ** 2


@pytest.mark.parametrize(
    "d_b, d_c, ranks",
    [(2, 2, (2, 2)), (2, 2, (4, 4)), (2, 2, (1, 3)), (4, 2, (2, 1)), (2, 4, (2, 2))],
)
def test_optimal_local_operation_against_a_semidefinite_programme(rng, d_b, d_c, ranks):
    start, sigma = ref.purification(rng, ranks[0], 2 * d_b), ref.density(rng, 2 * d_c, ranks[1])
    rho = ref.reduced(start.T)
    wires = range(1, max(d_b, d_c).bit_length())

    @qml.qnode(qml.device("uhlmann.mixed"))
    def output():
        qml.QubitDensityMatrix(rho, range(d_b.bit_length()))
        pu.OptimalLocalOperation(rho, sigma, wires, system_qubits=1, delta=0.002)
        return qml.density_matrix(range(d_c.bit_length()))

    assert -1e-5 <= best_fidelity(rho, sigma, 2) - ref.density_fidelity(output(), sigma) <= 0.002


def test_tomography_converges_and_is_sampled(rng):
    rho, sigma = ref.pair(rng, "random", 2, 4)
    arguments = rho.ravel(), sigma.ravel(), [0], [1, 2]
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker:
        results = [
            pu.transform_by_tomography(*arguments, copies=n, device=device, seed=0)
            for n in (540, 540_000)
        ]
    assert tracker.totals["shots"] == sum(result.copies for result in results) == 540_540
    coarse, fine = (ref.fidelity(rho, sigma) - result.fidelity for result in results)
    assert 0 < fine < 1e-3 < coarse
    assert_allclose(abs(np.vdot(sigma, rho @ results[1].unitary.T)) ** 2, results[1].fidelity)


def test_templates_are_valid_operations():
    for op in (
        pu.PetzRecovery(qml.BitFlip(0.2, 0), [1, 0], [0], delta=0.9),
        pu.UhlmannDecoder([np.eye(2)], qml.H(0), [0], [1], delta=0.9),
    ):
        qml.ops.functions.assert_valid(op, skip_differentiation=True)


MIXED = np.eye(2) / 2


@pytest.mark.parametrize(
    "attempt, message",
    [
        (
            lambda: pu.StinespringIsometry(damping(0.3)[:1], [0]),
            r"not trace-preserving \(off by 0.3\)",
        ),
        (
            lambda: pu.Channel.from_choi(np.diag([1.0, 0.5, 0.5, 0]), 2),
            r"not trace-preserving \(off by 0.5\)",
        ),
        (lambda: pu.Channel(np.eye(4) / 2), "from_choi"),
        (lambda: pu.PetzRecovery(damping(0.3), MIXED, [0, 1]), "wires has 2 wires, and needs 1"),
        (lambda: pu.PetzRecovery(damping(0.3), np.eye(4) / 4, [0]), "sigma has shape"),
        (lambda: pu.PetzRecovery(damping(1 - 1e-10), MIXED, [0]), "larger eigenvalue_min"),
        (lambda: pu.UhlmannDecoder(damping(0.3), "haar", [0], [1]), "pu.random_unitary"),
        (
            lambda: pu.transmit_entanglement(damping(0.3), np.eye(4), message_qubits=1, delta=0.1),
            "encoder gives 2 qubits",
        ),
        (
            lambda: pu.transmit_entanglement(
                damping(0.3), np.ones((2, 2)), message_qubits=1, delta=0.1
            ),
            "not an isometry",
        ),
        (
            lambda: pu.merge_state(np.eye(8)[0], (1, 1, 1), ebits=2, unitary="haar", delta=0.1),
            "only 1 qubits",
        ),
        (
            lambda: pu.merge_state(np.eye(4)[0], (1, 1, 1), ebits=0, unitary="haar", delta=0.1),
            "length 8",
        ),
        (lambda: pu.StinespringIsometry(damping(0.3), [0, 1]), "needs 3"),
        (lambda: pu.purify(NOISE["depolarising"], [1])(0.1), "channels of noisy need 2"),
        (lambda: pu.purify(NOISE["phase"], [0])(0.1), "overlap"),
        (lambda: pu.transform_by_tomography(MIXED, MIXED, [0], [1], copies=10), "at least 18"),
        (
            lambda: pu.UhlmannTransform(pu.ChannelUses(damping(0.3)), MIXED, [0], [1]),
            "got ChannelUses",
        ),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_black_box_petz_map_says_what_it_assumes():
    with pytest.warns(UserWarning, match="eigenvalues of at least 0.05"):
        pu.PetzRecovery(pu.ChannelUses(damping(0.3)), MIXED, [0], delta=0.3)


def test_purifying_wires_are_not_used_twice():
    layer = pu.purify(NOISE["amplitude"], [1])
    with pytest.raises(ValueError, match="used already"):
        qml.tape.make_qscript(lambda: (layer(0.1), layer(0.2)))()


def test_numpy_integers_are_sorted_as_wires():
    channel = pu.Channel(lambda: qml.CNOT(np.array([1, 0])))
    assert_allclose(channel.kraus[0], np.eye(4)[[0, 3, 2, 1]], atol=1e-12)


def test_a_seed_reaches_the_backend_of_our_device():
    device = qml.device("uhlmann.qubit")
    results = [
        pu.transform_by_tomography(MIXED, qml.H(1), [0], [1], copies=180, device=device, seed=1)
        for _ in range(2)
    ]
    assert_allclose(results[0].unitary, results[1].unitary)


def measured_and_overwritten(x):
    qml.QubitDensityMatrix(qml.math.diag(qml.math.stack([x[1], 1 - x[1]])), 0)
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    first = qml.measure(0, reset=True)
    qml.RX(x[0], 0)
    second = qml.measure(0)
    qml.cond(first & ~second, qml.RY)(x[0] ** 2, 1)
    qml.QubitDensityMatrix(np.full((2, 2), 0.5), 0)
    qml.CRX(0.7, [0, 1])


def test_purify_takes_density_matrices_measurements_and_resets():
    def state(x, device, body):
        return qml.QNode(lambda: (body(x), qml.density_matrix([0, 1]))[1], qml.device(device))()

    def expected(x):
        return state(x, "default.mixed", measured_and_overwritten)

    def unitary(x):
        return state(x, "default.qubit", pu.purify(measured_and_overwritten, range(2, 6)))

    x = np.array([0.9, 0.3])
    assert_allclose(unitary(x), expected(x), atol=1e-10)
    slopes = ref.gradient("autograd", lambda x: qml.math.real(unitary(x)[0, 0]), x)
    assert_allclose(slopes, ref.finite_difference(lambda x: expected(x)[0, 0].real, x), atol=1e-8)
    with pytest.raises(ValueError, match="has 3 wires.*need 4"):
        pu.purify(measured_and_overwritten, range(2, 5))(x)
