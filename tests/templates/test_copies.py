"""The two sample models: gates against closed forms, and both against their guarantees."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import unitary_group

import pl_uhlmann as pu


def output(device, start, wires, *ops, keep=None, **options):
    """The state of `keep` after the operations, from the ket `start` on `wires`."""

    @qml.qnode(qml.device(device), **options)
    def circuit():
        qml.StatePrep(np.ravel(start), wires)
        for op in ops:
            qml.apply(op)
        return qml.density_matrix(wires if keep is None else keep)

    return circuit()


def assert_same_as_gates(start, wires, *ops, keep=None):
    closed, gates = (
        output(d, start, wires, *ops, keep=keep) for d in ("uhlmann.mixed", "default.mixed")
    )
    assert_allclose(closed, gates, atol=1e-11)


def overlap(state, ket):
    return np.vdot(ket, state @ np.ravel(ket)).real


def noisy(p=0.2):
    qml.RY(1.0, 0)
    qml.AmplitudeDamping(p, 0)


def exponentials(rng, time, **options):
    """Each kind of exponentiation, with its Hamiltonian on the wires ("c", 0)."""
    mixed, ket, plus, minus = (
        ref.density(rng, 2),
        ref.purification(rng, 2, 1),
        ref.density(rng, 2),
        ref.density(rng, 2, 1),
    )
    damped = qml.QNode(lambda: (noisy(), qml.density_matrix(0))[1], qml.device("default.mixed"))()
    both, second = np.eye(2), np.diag([0, 1])
    return [
        (pu.DME(mixed, time, [0], **options), np.kron(both, mixed)),
        (pu.DME(ket, time, [0], **options), np.kron(both, ref.reduced(ket))),
        (pu.DME(noisy, time, [0], **options), np.kron(both, damped)),
        (pu.DME(mixed, time, [0], control="c", **options), np.kron(second, mixed)),
        (pu.DME(ket, time, [0], control="c", **options), np.kron(second, ref.reduced(ket))),
        (
            pu.DMESUB(0.6 * plus, 0.4 * minus, time, [0], **options),
            np.kron(both, 0.6 * plus - 0.4 * minus),
        ),
    ]


@pytest.mark.parametrize("time, copies", [(1.3, 3), (np.pi, 2), (-2.5, 1), (0.0, 1)])
def test_exponentiation_closed_form_is_the_gates(rng, time, copies):
    start = ref.purification(rng, 4, 2)
    for op, _ in exponentials(rng, time, copies=copies):
        assert op.copies == copies
        assert_same_as_gates(start, ["c", 0, "spectator"], op)
        assert_same_as_gates(start, ["c", 0, "spectator"], op, qml.H(0), qml.adjoint(op))


def test_exponentiation_of_two_qubits(rng):
    op = pu.DME(ref.purification(rng, 4, 1), 1.0, [0, 1], copies=3)
    assert_same_as_gates(ref.purification(rng, 4, 2), [0, 1, 2], op)


def diamond_distance(choi, d):
    """Half the diamond norm of a difference of channels, by Watrous's programme."""
    cvxpy = pytest.importorskip("cvxpy")
    witness = cvxpy.Variable(choi.shape, hermitian=True)
    state = cvxpy.Variable((d, d), hermitian=True)
    constraints = [witness >> 0, cvxpy.kron(state, np.eye(len(choi) // d)) >> witness]
    objective = cvxpy.Maximize(cvxpy.real(cvxpy.trace(choi @ witness)))
    return cvxpy.Problem(objective, [*constraints, cvxpy.trace(state) == 1]).solve("CLARABEL")


def test_exponentiation_certificate_in_the_diamond_norm(rng):
    for op, hamiltonian in exponentials(rng, 0.2, copies=1):
        choi = output("uhlmann.mixed", np.eye(4) / 2, ["r", "s", "c", 0], op)
        ideal = ref.projector(expm(0.2j * hamiltonian).T.ravel() / 2)
        assert 0.3 * op.error_bound < diamond_distance(4 * (choi - ideal), 4) <= op.error_bound


def test_error_falls_as_one_over_copies(rng):
    state, start = ref.density(rng, 4), ref.purification(rng, 4, 4)
    ideal = ref.projector((expm(2j * state) @ start).ravel())
    errors = [
        ref.trace_distance(
            output("uhlmann.mixed", start, range(4), pu.DME(state, 2, [0, 1], copies=m)), ideal
        )
        for m in (10**4, 10**7, 10**10, 10**40)
    ]
    assert_allclose(np.divide(errors[:2], errors[1:3]), 1000, rtol=2e-3)
    assert errors[3] < 1e-14


@pytest.mark.parametrize(
    "device, options",
    [
        ("default.qubit", {"mcm_method": "tree-traversal"}),
        ("lightning.qubit", {"mcm_method": "one-shot", "shots": 1500}),
    ],
)
def test_exponentiation_with_mid_circuit_resets(device, options):
    def circuit():
        pu.DME([0.6, 0.8], 1.5, [0], work_wires=[1, 2], copies=3)
        return qml.probs(0)

    expected = qml.QNode(circuit, qml.device("uhlmann.mixed"))()
    result = qml.QNode(circuit, qml.device(device, wires=3, seed=1), **options)()
    assert_allclose(result, expected, atol=0.05 if "shots" in options else 1e-12)


def test_ordinary_circuits_run_as_on_default_mixed():
    def circuit(x, template):
        qml.BasisState([1, 0], [0, 1])
        qml.Rot(x, 0.2, 0.3, 0)
        qml.CRX(0.9, [0, 1])
        qml.DepolarizingChannel(0.1, 1)
        qml.cond(qml.measure(1), qml.H)(0)
        pu.DME([1, 0], 0.0, [0], work_wires=[5, 6]) if template else None
        return qml.expval(qml.X(0) + 0.3 * qml.Y(0) @ qml.Z(1)), qml.probs([1, 0]), qml.purity([0])

    x = np.array([0.1, 0.7])
    expected = qml.QNode(circuit, qml.device("default.mixed"))(x, False)
    for template in (False, True):
        results = qml.QNode(circuit, qml.device("uhlmann.mixed"))(x, template)
        for result, reference in zip(results, expected, strict=True):
            assert_allclose(result, reference, atol=1e-12)


@pytest.mark.parametrize("forms", ["CC", "Cq", "qC"])
@pytest.mark.parametrize("keep_work", [False, True])
def test_reflection_route_closed_form_is_the_gates(rng, forms, keep_work):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    states = [
        pu.Copies(s.ravel()) if f == "C" else s.ravel()
        for s, f in zip((rho, sigma), forms, strict=True)
    ]
    op = pu.UhlmannTransform(*states, [0], [1], degree=5, copies=9)
    assert 0 < op.copies <= 9
    keep = [0, 1, *op.work_wires[: 2 * keep_work]]
    assert_same_as_gates(ref.purification(rng, 2, 2), [0, 1], op, keep=keep)
    assert_same_as_gates(
        ref.purification(rng, 2, 2), [0, 1], qml.H(op.work_wires[0]), op, keep=keep
    )


def test_upsilon_route_closed_form_is_the_gates():
    def state(angle):
        return pu.Copies(qml.RX(angle, 0))

    op = pu.UhlmannTransform(state(1.0), state(2.0), [0], [], route="upsilon", degree=3, copies=13)
    assert_same_as_gates([1, 0], [0], op, keep=op.work_wires[:2])


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize(
    "route, n_a, n_b",
    [
        ("reflections", 1, 1),
        ("reflections", 1, 2),
        ("reflections", 3, 3),
        ("upsilon", 1, 1),
        ("upsilon", 2, 1),
    ],
)
def test_pure_copies_reach_the_fidelity(rng, kind, route, n_a, n_b):
    rho, sigma = ref.pair(rng, kind, 2**n_a, 2**n_b)
    states = pu.Copies(rho.ravel()), pu.Copies(sigma.ravel())
    op = pu.UhlmannTransform(*states, *ref.registers(n_a, n_b), route=route)
    reached = overlap(output("uhlmann.mixed", rho, range(n_a + n_b), op), sigma)
    assert -1e-11 <= ref.fidelity(rho, sigma) - reached <= op.error_bound <= 0.05


def test_transform_error_falls_as_one_over_copies(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    states = rho.ravel(), sigma.ravel()
    ideal = output(
        "lightning.qubit", rho, [0, 1], pu.UhlmannTransform(*states, [0], [1], degree=21)
    )
    ops = [
        pu.UhlmannTransform(*map(pu.Copies, states), [0], [1], degree=21, copies=m)
        for m in (1e7, 1e9)
    ]
    errors = [ref.trace_distance(output("uhlmann.mixed", rho, [0, 1], op), ideal) for op in ops]
    assert_allclose(errors[0] / errors[1], 100, rtol=0.01)


def wrapped(model, matrix, promised=False):
    """The state in this access model, and the purification that it stands for."""
    if model != "mixed":
        return pu.Copies(matrix.ravel()), matrix
    state = ref.reduced(matrix)
    levels = np.linalg.eigvalsh(state)
    return pu.MixedCopies(state, levels[levels > 1e-9][0] * 0.999 if promised else None), ref.power(
        state, 0.5
    )


@pytest.mark.parametrize("model", ["reflections", "upsilon", "mixed"])
def test_diamond_metric_through_the_choi_state(rng, model):
    turns = unitary_group.rvs(2, size=4, random_state=rng)
    first, rho = wrapped(model, turns[0] @ np.diag([0.8, 0.6]) @ turns[1], True)
    second, sigma = wrapped(model, turns[2] @ np.diag([0.5, 0.75**0.5]) @ turns[3], True)
    route = "upsilon" if model == "upsilon" else "reflections"
    op = pu.UhlmannTransform(first, second, [0], [1], s_min=0.3, metric="diamond", route=route)
    choi = output("uhlmann.mixed", np.eye(2) / np.sqrt(2), ["r", 1], op)
    ideal = ref.projector(ref.sgn(ref.overlap(rho, sigma)).T.ravel() / np.sqrt(2))
    assert diamond_distance(2 * (choi - ideal), 2) <= op.error_bound <= 0.05


def test_square_root_closed_forms_are_the_gates(rng):
    state = ref.density(rng, 2)
    op = pu.BlockEncSqrtState(state, [0], [1, 2], degree=3, copies=6)
    start = ref.purification(rng, 8, 1)
    assert_same_as_gates(start, [0, 1, 2], op)
    assert_same_as_gates(start, [0, 1, 2], op.adjoint())
    op = pu.CanonicalPurification([0.6, 0.8j], [0], [1], degree=1, delta=0.9, copies=33)
    assert_same_as_gates([1, 0], ["idle"], op, keep=[0, 1])


@pytest.mark.parametrize("promised", [False, True])
@pytest.mark.parametrize("n, rank", [(1, 1), (1, 2), (2, 2), (2, 4)])
def test_square_root_and_purification(rng, n, rank, promised):
    state, root = wrapped("mixed", ref.purification(rng, 2**n, rank), promised)
    system, other = ref.registers(n, n)
    op = pu.CanonicalPurification(state, system, other, delta=0.04)
    result = output("uhlmann.mixed", np.eye(1, 4**n), system + other, op)
    assert ref.trace_distance(result, ref.projector(root.ravel())) <= op.error_bound <= 0.04

    op = pu.BlockEncSqrtState(state, system, ["f", "g"], delta=0.04)
    keep = ["f", "g", *system, *other]
    flagged = output("uhlmann.mixed", np.eye(2**n) / 2 ** (n / 2), system + other, op, keep=keep)
    ideal = ref.projector(op.gain * root.ravel() / 2 ** (n / 2))
    assert ref.trace_distance(flagged[: 4**n, : 4**n], ideal) <= op.error_bound <= 0.04


@pytest.mark.parametrize(
    "kind, n, promised, route",
    [(kind, 1, promised, "reflections") for kind in ref.PAIR_KINDS for promised in (False, True)]
    + [("deficient", 2, False, "reflections"), ("random", 1, True, "upsilon")],
)
def test_mixed_copies_reach_the_fidelity(rng, kind, n, promised, route):
    (first, rho), (second, sigma) = (
        wrapped("mixed", m, promised) for m in ref.pair(rng, kind, 2**n, 2**n)
    )
    system, purifying = ref.registers(n, n)
    ops = [
        pu.UhlmannTransform(first, second, system, purifying, delta=0.1, route=route),
        pu.VariantUhlmannMixedSample(first, second, system, delta=0.1),
    ]
    for op in ops[: 3 - n]:
        reached = overlap(output("uhlmann.mixed", rho, system + purifying, op), sigma)
        assert -1e-9 <= ref.fidelity(rho, sigma) - reached <= op.error_bound <= 0.1
    assert ops[1].copies < ops[0].copies / 10**6


def test_variant_in_the_diamond_metric(rng):
    rho, sigma = (0.5 * ref.density(rng, 2) + np.eye(2) / 4 for _ in range(2))
    states = pu.MixedCopies(rho, 0.25), pu.MixedCopies(sigma, 0.25)
    op = pu.VariantUhlmannMixedSample(*states, [0], s_min=0.25, metric="diamond")
    choi = output("uhlmann.mixed", np.eye(2) / np.sqrt(2), ["r", 0], op)
    ideal = ref.sgn(ref.power(sigma, 0.5) @ ref.power(rho, 0.5))
    difference = 2 * choi - ref.projector(ideal.T.ravel())
    assert diamond_distance(difference, 2) <= op.error_bound <= 0.05


def test_a_budget_of_mixed_copies(rng):
    states = [pu.MixedCopies(np.diag(p), 0.3) for p in ([0.3, 0.7], [0.6, 0.4])]
    ops = [pu.UhlmannTransform(*states, [0], [1], s_min=0.4, copies=n) for n in (10**12, 10**24)]
    assert 0.99 * 10**12 < ops[0].copies <= 10**12
    assert ops[1].error_bound < 0.05 < ops[0].error_bound


def measured(device, target, x=1.0, **options):
    @qml.qnode(qml.device(device))
    def circuit():
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(target, [0], [1], **options)

    return circuit()


@pytest.mark.parametrize("kind", ["random", "deficient", "identical"])
@pytest.mark.parametrize("model", ["pure", "mixed"])
def test_fidelity_with_copies_of_the_target(rng, model, kind):
    rho = np.diag([np.cos(0.5), np.sin(0.5)])
    target, sigma = wrapped(model, rho if kind == "identical" else ref.pair(rng, kind, 2, 2)[1])
    assert -1e-11 <= ref.fidelity(rho, sigma) - measured("uhlmann.mixed", target) <= 0.05


def test_fidelity_with_copies_is_the_gates(rng):
    target = pu.Copies(ref.purification(rng, 2, 2).ravel())
    closed, gates = (
        measured(d, target, degree=3, delta=0.99) for d in ("uhlmann.mixed", "default.mixed")
    )
    assert_allclose(closed, gates, atol=1e-11)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_gradients_in_the_states(framework):
    def cost(x):
        @qml.qnode(qml.device("uhlmann.mixed"))
        def exponentiated():
            qml.H(0)
            qml.H(1)
            degenerate = qml.math.diag(qml.math.stack([x[0], 1 - x[0]]))
            pu.DME(degenerate, 1.0, [0], control=1, copies=40)
            pu.DME(lambda: noisy(x[1]), 2.0, [0], copies=10**20)
            return qml.expval(qml.Y(0) @ qml.X(1) + qml.Y(0))

        target = pu.Copies(lambda: (qml.RY(x[1], 0), qml.CRX(x[0], [0, 1])))
        return exponentiated() + measured("uhlmann.mixed", target, x[2], degree=5)

    x = [0.5, 0.3, 1.1]
    assert_allclose(ref.gradient(framework, cost, x), ref.finite_difference(cost, x), atol=1e-7)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_gradient_through_a_purification(framework):
    def cost(p):
        return measured(
            "uhlmann.mixed", pu.MixedCopies(lambda: noisy(p), 0.005), degree=3, delta=0.5
        )

    assert_allclose(
        ref.gradient(framework, cost, 0.4), ref.finite_difference(cost, 0.4, 1e-4), atol=1e-6
    )


@pytest.mark.parametrize("copies, rank", [(2, 2), (3, 2), (3, 1)])
def test_random_purification_is_the_haar_average(rng, copies, rank):
    state = ref.density(rng, 2, rank)

    @qml.qnode(qml.device("default.mixed"))
    def purified():
        joint = state
        for _ in range(copies - 1):
            joint = np.kron(joint, state)
        qml.QubitDensityMatrix(joint, range(0, 2 * copies, 2))
        pu.random_purification(*([[2 * k + side] for k in range(copies)] for side in (0, 1)))
        return qml.density_matrix(range(2 * copies))

    # The 24 one-qubit Cliffords average exactly as the Haar measure does on three copies.
    cliffords = [np.eye(2)]
    for known in cliffords:
        for new in (qml.H.compute_matrix() @ known, np.diag([1, 1j]) @ known):
            if all(abs(np.vdot(old, new)) < 1.99 for old in cliffords):
                cliffords.append(new)
    expected = 0
    for turn in cliffords:
        ket = single = (ref.power(state, 0.5) @ turn).ravel()
        for _ in range(copies - 1):
            ket = np.kron(ket, single)
        expected = expected + ref.projector(ket) / 24
    assert_allclose(purified(), expected, atol=1e-12)


def test_templates_are_valid_operations():
    for op in (
        pu.DME(qml.RY(0.3, 0), 1.0, [0], copies=2),
        pu.DMESUB(np.eye(2) / 4, np.diag([0.5, 0]), 1.0, [0], copies=1),
        pu.BlockEncSqrtState(qml.RY(0.3, 0), [0], [1, 2], degree=1, copies=1),
        pu.UhlmannTransform(pu.Copies(qml.H(0)), pu.Copies(qml.H(1)), [0], [1], degree=3, copies=3),
    ):
        qml.ops.functions.assert_valid(op, skip_differentiation=True)


BELL, MIXED = np.array([1, 0, 0, 1]) / np.sqrt(2), np.eye(2) / 2


def transform(rho=None, sigma=None, purifying=(1,), **options):
    rho, sigma = (pu.Copies(BELL) if state is None else state for state in (rho, sigma))
    return pu.UhlmannTransform(rho, sigma, [0], purifying, **options)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: transform(pu.MixedCopies(MIXED)), "different access models"),
        (lambda: transform(BELL, route="upsilon"), "copies of both states"),
        (lambda: transform(BELL, BELL, copies=10), "both states are circuits"),
        (lambda: transform(delta=0), "infinitely many copies"),
        (lambda: transform(copies=10), "too few.*at least"),
        (lambda: transform(work_wires=[2, 3]), "needs 5"),
        (lambda: transform(pu.MixedCopies(MIXED), [1, 0], purifying=[]), "as many purifying_wires"),
        (lambda: transform(pu.MixedCopies(MIXED), BELL, delta=1e-4), "promise an eigenvalue_min"),
        (lambda: transform().decomposition(), r"has [\d,.e+]+ gates.*uhlmann.mixed"),
        (lambda: transform(transform(degree=1, work_wires=range(2, 7))), "consumes copies"),
        (lambda: pu.Copies(pu.Copies(BELL)), "only once"),
        (lambda: pu.MixedCopies(MIXED, eigenvalue_min=2), "eigenvalue_min must lie"),
        (lambda: pu.DME(BELL, 1.0, [0]), "state has dimension 4"),
        (lambda: pu.DMESUB(MIXED, MIXED, 1.0, [0]), "plus and minus.*trace 1"),
        (
            lambda: qml.grad(lambda t: pu.DME(MIXED, t, [0]))(qml.numpy.array(1.0)),
            "cannot be trained",
        ),
        (lambda: pu.random_purification([[0], [1]], [[2]]), "one register for each copy"),
        (lambda: pu.random_purification(range(9), range(9, 18)), r"needs about [\d.e+]+ GiB"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_transform_from_copies_has_no_adjoint():
    with pytest.raises(qml.exceptions.AdjointUndefinedError, match="rho and sigma exchanged"):
        transform().adjoint()


def test_too_many_wires_are_refused_before_any_purification():
    state = pu.MixedCopies(np.eye(64) / 64, 1 / 64)

    def circuit():
        pu.UhlmannTransform(state, state, range(6), range(6, 12), s_min=1 / 64, delta=0.3)
        return qml.probs(6)

    with pytest.raises(MemoryError, match=r"18 wires needs about [\d.e+]+ GiB"):
        qml.QNode(circuit, qml.device("uhlmann.mixed"))()


def test_the_cache_tells_times_apart():
    tapes = [
        qml.tape.QuantumScript([pu.DME([0.6, 0.8], t, [0], copies=10**12)], [qml.probs(0)])
        for t in (-1.0, -2.0)
    ]
    results = qml.execute(tapes, qml.device("uhlmann.mixed"), cache=True)
    assert_allclose(np.array(results)[:, 1], (0.96 * np.sin([0.5, 1.0])) ** 2)


def test_the_least_budget_of_mixed_copies_is_accepted():
    states = [pu.MixedCopies(np.diag(p), 0.3) for p in ([0.3, 0.7], [0.6, 0.4])]
    with pytest.raises(ValueError, match="at least") as refusal:
        pu.UhlmannTransform(*states, [0], [1], degree=3, copies=10)
    least = int(refusal.value.args[0].split("least ")[1].split(".")[0].replace(",", ""))
    assert pu.UhlmannTransform(*states, [0], [1], degree=3, copies=least).copies == least < 10**4


def test_probabilities_and_variances_have_gradients_at_impossible_outcomes():
    def cost(x):
        @qml.qnode(qml.device("uhlmann.mixed"))
        def circuit():
            qml.RY(x, 0)
            pu.DME([1, 0], 1.0, [0], copies=5)
            return qml.probs([1, 0]), qml.var(qml.X(0) + qml.Z(1)), qml.purity(0)

        probs, variance, purity = circuit()
        return probs[1] + variance + purity

    assert_allclose(
        qml.grad(cost)(qml.numpy.array(0.7)), ref.finite_difference(cost, 0.7), atol=1e-8
    )


def test_ctrl_points_to_the_control_argument():
    def circuit():
        qml.ctrl(pu.DME([1, 0], 1.0, [0], copies=2), 1)
        return qml.probs(0)

    with pytest.raises(ValueError, match="control="):
        qml.QNode(circuit, qml.device("uhlmann.mixed"))()
