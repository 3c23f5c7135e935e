"""√F and its slope from one eigenproblem, against an SVD of the two factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pl_uhlmann.linalg import gram


def factor_of(seed, rows, columns, least):
    """Its squared singular values fall from about 1 to `least` times that."""
    draw = np.random.default_rng(seed).normal(size=(rows, columns, 2)) @ [1, 1j]
    weights = np.geomspace(1, least, columns)
    return np.linalg.qr(draw)[0] * np.sqrt(weights / weights.sum())


def found(x, y):
    return gram.gram_root_and_slopes(x @ x.conj().T, y, True, lambda: "unresolved")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("rank", "columns", "least", "by_lapack"),
    [
        (128, 128, 1e-3, True),
        (128, 128, 1e-10, True),
        (128, 65, 1e-3, True),
        (128, 64, 1e-3, False),
        (120, 70, 1e-3, True),
    ],
)
def test_the_root_and_its_slope(rank, columns, least, by_lapack, order, monkeypatch):
    x, y = factor_of(0, 128, rank, 0.1), np.asarray(factor_of(1, 128, columns, least), order=order)
    before = y.copy()
    monkeypatch.delattr(gram, "eigh" if by_lapack else "eigh_tridiagonal")
    _, values, right = np.linalg.svd(x.conj().T @ y, full_matrices=False)
    images = y @ right.conj().T
    root, (slope,) = found(x, y)
    assert_allclose(root, values.sum(), rtol=0, atol=1e-14)
    assert_allclose(slope, images * (values.sum() / values) @ images.conj().T, rtol=0, atol=1e-11)
    assert np.array_equal(y, before)


@pytest.mark.parametrize("side", [16, 128])
def test_a_value_below_the_rounding_of_its_square_is_left_to_the_caller(side):
    assert found(factor_of(0, side, side, 0.1), factor_of(1, side, side, 1e-16)) == "unresolved"
