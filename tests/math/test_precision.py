"""Single precision and the edges of rank: no weight is dropped, and no rank is invented."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu


def in_single(framework, function, *arrays):
    arrays = [np.asarray(a, dtype=np.complex64) for a in arrays]
    if framework in ("jax", "jit"):
        jax = pytest.importorskip("jax")
        with ref.single_precision():
            function = jax.jit(function) if framework == "jit" else function
            return float(function(*map(jax.numpy.array, arrays)))
    torch = pytest.importorskip("torch")
    convert = {"torch": torch.tensor, "autograd": qml.numpy.array, "numpy": np.array}[framework]
    return float(function(*map(convert, arrays)))


SINGLE = ["numpy", "autograd", "torch", "jax", "jit"]


def measured(target, ket):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit():
        qml.StatePrep(ket, range(len(ket).bit_length() - 1))
        return pu.fidelity(target, range(len(target).bit_length() - 1), delta=0)

    return circuit()


@pytest.mark.parametrize("framework", SINGLE)
def test_a_flat_tail_keeps_its_weight(framework):
    ghz = np.eye(512)[[0, -1]].sum(axis=0) / np.sqrt(2)
    rho = 0.9 * ref.projector(ghz) + 0.1 * np.eye(512) / 512
    assert_allclose(in_single(framework, pu.math.fidelity, rho, ghz), 0.9 + 0.1 / 512, atol=2e-6)
    assert_allclose(in_single(framework, pu.math.fidelity, rho, rho), 1, atol=1e-5)
    if framework == "numpy":
        assert_allclose(in_single(framework, measured, rho, ghz), 0.9 + 0.1 / 512, atol=2e-6)


SPECTRA = {
    "pure": lambda d: np.eye(d)[0],
    "half": lambda d: 1.0 * (np.arange(d) < d // 2),
    "thermal": lambda d: np.exp(-12 * np.arange(d) / d),
    "tail": lambda d: np.eye(d)[0] + 1e-3 / d,
    "flat": np.ones,
}


@pytest.mark.parametrize("framework", ["numpy", "torch", "jit"])
@pytest.mark.parametrize("d", [2, 8, 128])
def test_never_worse_than_pennylanes_own(rng, framework, d):
    for first, second in [(a, b) for a in SPECTRA.values() for b in SPECTRA.values()][::2]:
        x, y = (
            unitary_group.rvs(d, random_state=rng) * np.sqrt(s(d) / s(d).sum())
            for s in (first, second)
        )
        states, truth = (ref.reduced(x), ref.reduced(y)), ref.fidelity(x, y)
        assert_allclose(pu.math.fidelity(*states), truth, atol=1e-12, rtol=0)
        ours = abs(in_single(framework, pu.math.fidelity, *states) - truth)
        # Without jit, the eigenvalues are found in double precision.
        assert ours < (5e-4 if framework == "jit" else 2e-5)
        if framework == "numpy":
            assert ours < 3e-7 + 1.5 * abs(in_single("numpy", qml.math.fidelity, *states) - truth)


@pytest.mark.parametrize("dtype, level", [(np.float32, 1e-12), (np.float64, 1e-24)])
def test_a_diagonal_is_believed_to_its_last_digit(dtype, level):
    value = pu.math.root_fidelity(np.diag([1, level]).astype(dtype), [0, 1])
    assert_allclose(value, level**0.5, rtol=1e-6)


def test_single_precision_gradient_of_a_tail():
    jax = pytest.importorskip("jax")

    def value(weight):
        rho = jax.numpy.diag((1 - weight) * np.eye(256)[0] + weight / 256)
        return pu.math.root_fidelity(rho, np.diag(np.eye(256)[0] * (1 - 1e-4) + 1e-4 / 256))

    expected = ref.finite_difference(value, 2e-5, step=1e-8)
    with ref.single_precision():
        assert_allclose(jax.jit(jax.grad(value))(2e-5), expected, rtol=1e-3)


def product(gates=1):
    def state():
        for k in range(gates):
            qml.RY(0.7 + k, 0)
            qml.RX(1.9 + k, 1)
            qml.RZ(0.3 * k, 0)

    return state


@pytest.mark.parametrize("given", ["backend", "ket", "matrix"])
def test_rounding_is_not_rank_in_the_exact_transformation(rng, given):
    rho = ref.purification(rng, 2, 2).ravel()
    ket = qml.matrix(product(), wire_order=[0, 1])()[:, 0]
    double = {"backend": product(), "ket": ket, "matrix": ref.reduced(ket.reshape(2, 2))}[given]

    def output(sigma, **options):
        @qml.qnode(qml.device("uhlmann.qubit", **options))
        def circuit():
            qml.StatePrep(rho, [0, 1])
            pu.UhlmannTransform(rho, sigma, [0], [1], work_wires=[2, 3], delta=0)
            return qml.probs([1, 2, 3])

        return circuit()

    if given == "backend":
        single = output(double, c_dtype=np.complex64)
    else:
        single = output(double.astype(np.complex64))
    assert_allclose(single, output(double), atol=1e-5)
    if given == "ket":  # the part of rho that sigma has no support for leaves the work wires dirty
        overlap = ref.sgn(ref.overlap(rho.reshape(2, 2), ket.reshape(2, 2)))
        assert_allclose(
            single[::4].sum(), np.linalg.norm(rho.reshape(2, 2) @ overlap.T) ** 2, atol=1e-5
        )


def test_promises_see_through_rounding(rng):
    first, second = product(800), product(801)
    kets = [qml.matrix(state, wire_order=[0, 1])()[:, 0] for state in (first, second)]
    root = np.sqrt(ref.fidelity(*(ket.reshape(2, 2) for ket in kets)))
    singles = [ket.astype(np.complex64) for ket in kets]
    for states in ((first, second), singles):
        promise = pu.promises(*states, [0], [1])
        assert promise["rank"] == 1 and root - 1e-5 < promise["s_min"] <= root
    for states in (kets, singles):
        assert pu.math.rank(*states, system_dim=2) == 1
        assert_allclose(pu.math.s_min(*states, system_dim=2), root, rtol=1e-5)
        assert np.linalg.matrix_rank(pu.math.uhlmann_isometry(*states, system_dim=2), 0.1) == 1


@pytest.mark.parametrize("exponent", [28, 40, 80])
def test_petz_keeps_its_bound_or_refuses(exponent):
    sigma = np.diag([1 - np.exp(-exponent), np.exp(-exponent)])

    @qml.qnode(qml.device("uhlmann.qubit"))
    def recovered(delta):
        qml.X(0)
        pu.PetzRecovery([np.eye(2)], sigma, [0], delta=delta)
        return qml.probs(0)

    with pytest.raises(MemoryError, match="eigenvalue_min"):
        recovered(0.05)
    if exponent < 80:
        assert_allclose(recovered(0), [0, 1], atol=1e-6)
    else:
        with pytest.raises(MemoryError, match="eigenvalue_min"):
            recovered(0)


@pytest.mark.parametrize("channel", [qml.AmplitudeDamping(1.0, 0), qml.ResetError(1.0, 0.0, 0)])
def test_a_full_reset_invents_no_eigenvalue_for_petz(channel):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def recovered():
        pu.PetzRecovery(channel, np.diag([0.3, 0.7]), [0], delta=0.01)
        return qml.probs(0)

    assert_allclose(recovered(), [0.3, 0.7], atol=0.01)


def test_a_choi_matrix_keeps_a_weak_error():
    bell, flipped = np.array([[1, 0, 0, 1.0], [0, 1, 1, 0]])
    choi = (1 - 4e-15) * ref.projector(bell) + 4e-15 * ref.projector(flipped)
    assert len(pu.Channel.from_choi(choi, 2).kraus) == 2
