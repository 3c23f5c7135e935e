"""Many small matrices at once, built from singular values that are known."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.linalg.trace_norms import trace_norms


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (4, 2), (3, 3), (3, 4), (4, 4), (6, 5)])
def test_no_digits_are_lost_at_any_rank(shape, rng):
    count, rank = 3000, min(shape)
    left, right = (np.linalg.qr(ref.gaussian(rng, count, size, rank))[0] for size in shape)
    decades = rng.choice([0, 0.1, 1, 3, 6, 18], (count, 1))
    values = 10 ** (-decades * rng.uniform(size=(count, rank)))
    values[0] = 0
    matrices = (left * values[:, None]) @ right.swapaxes(1, 2)
    assert_allclose(trace_norms(np.moveaxis(matrices, 0, -1)), values.sum(1), rtol=2e-12)


@pytest.mark.parametrize("rank", [1, 2, 3, 4, 8, 32])
@pytest.mark.parametrize("as_matrices", [False, True])
def test_a_kernel_of_states_of_any_rank(rank, as_matrices, rng):
    factors = [ref.purification(rng, 8, 32, min(8, rank))[:, :32] for _ in range(40)]
    if rank < 32 and not as_matrices:
        factors = [ref.purification(rng, 8, 1 << (rank - 1).bit_length(), rank) for _ in range(40)]
    states = [ref.reduced(x) if as_matrices else x.ravel() for x in factors]
    wanted = np.array([[ref.fidelity(x, y) for y in factors] for x in factors])
    assert_allclose(pu.fidelity_matrix(states, range(3)), wanted, rtol=0, atol=1e-12)
    found = pu.fidelity_matrix(states[:35], range(3), others=states[35:])
    assert_allclose(found, wanted[:35, 35:], rtol=0, atol=1e-12)


def test_an_array_that_is_no_state_is_named_among_many():
    with pytest.raises(ValueError, match=r"states\[2\] does not have norm 1"):
        pu.fidelity_matrix([np.eye(2)[0], np.eye(2)[1], np.ones(2)], [0])


@pytest.mark.parametrize("rank", [1, 3, 4])
def test_a_batch_of_density_matrices(rank, rng):
    """At rank 3 a Cholesky factor without pivots often exists, with a false fourth column."""
    for _ in range(20):
        x, y = ([ref.purification(rng, 4, own) for _ in range(2)] for own in (rank, 4))
        rho, sigma = (np.array(list(map(ref.reduced, own))) for own in (x, y))
        wanted = list(map(ref.fidelity, x, y))
        assert_allclose(pu.math.fidelity(rho, sigma), wanted, rtol=0, atol=1e-12)
        assert_allclose(pu.math.fidelity(rho[0], sigma)[0], wanted[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "bad, message",
    [
        ([[0.5, 0.2], [0, 0.5]], "Hermitian"),
        (np.eye(2), "trace 1"),
        (np.diag([1.5, -0.5]), "posit"),
    ],
)
def test_a_batch_is_still_checked(bad, message):
    with pytest.raises(ValueError, match=message):
        pu.math.fidelity(np.array([np.eye(2) / 2, bad]), np.eye(2) / 2)
