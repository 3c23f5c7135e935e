"""Putting a tensor's axes in another order, by a gather or by a transposition."""

import autograd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pl_uhlmann.networks.tensor import regrouped


@pytest.mark.parametrize("last", [2, 8], ids=["gathered", "transposed"])
def test_regrouping_is_a_transposition_with_its_derivatives(last, rng):
    axes, order, shape = (last, 2, 4), (1, 2, 0), (3, 8, last)
    array, weights = rng.normal(size=(3, 8 * last, 1)), rng.normal(size=shape)
    wanted = np.einsum("bijk->bjki", array.reshape(3, *axes)).reshape(shape)
    back = np.einsum("bjki->bijk", weights.reshape(3, 2, 4, last)).reshape(array.shape)

    def cubes(given):
        return (weights * regrouped(given, axes, order, shape) ** 3).sum()

    assert_allclose(regrouped(array, axes, order, shape), wanted)
    assert_allclose(autograd.grad(cubes)(array), 3 * back * array**2)
    assert_allclose(autograd.grad(lambda a: autograd.grad(cubes)(a).sum())(array), 6 * back * array)
    assert_allclose(autograd.make_jvp(cubes)(array)(array)[1], 3 * cubes(array))


def test_a_large_tensor_of_torch_has_torchs_own_derivatives(rng):
    torch = pytest.importorskip("torch")
    given, weights = (torch.tensor(rng.normal(size=(2**15, 2)) @ [1, 1j]) for _ in range(2))
    given.requires_grad_()
    ours = regrouped(given, (32, 16, 64), (2, 0, 1), (-1,))
    theirs = given.reshape(32, 16, 64).permute(2, 0, 1).reshape(-1)
    found = []
    for result in ours, theirs:
        loss = (weights * result**2).real.sum()
        (plain,) = torch.autograd.grad(loss, given, retain_graph=True)
        (first,) = torch.autograd.grad(loss, given, create_graph=True)
        (second,) = torch.autograd.grad(first.abs().sum(), given)
        found.append(
            np.array([own.detach().resolve_conj().numpy() for own in (result, plain, second)])
        )
    assert_allclose(*found)
