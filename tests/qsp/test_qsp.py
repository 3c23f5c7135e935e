import subprocess
import sys

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.qsp.root import root_within
from pl_uhlmann.qsp.series import enclose


def values(odd_coefficients, x):
    full = np.zeros(2 * len(odd_coefficients))
    full[1::2] = odd_coefficients
    return chebval(x, full)


def multiplied_out(angles, x):
    """The first entry of the phase sequence, one 2x2 product at a time."""
    sine = np.sqrt(1 - x**2)
    first, second = np.exp(1j * angles[0]) + 0 * x, 0j * x
    for angle in angles[1:]:
        first, second = x * first + 1j * sine * second, 1j * sine * first + x * second
        first, second = first * np.exp(1j * angle), second * np.exp(-1j * angle)
    return first


@pytest.mark.parametrize(
    "delta, promise, most",
    [(0.05, {"rank": 2}, 59), (0.01, {"rank": 4}, 720), (0.001, {"s_min": 0.1}, 81)],
)
def test_degrees(delta, promise, most):
    polynomial = pu.qsp.sign_polynomial(delta, **promise)
    assert polynomial.degree <= most
    assert polynomial.error_bound <= delta


def test_enclosure_holds_between_its_nodes(rng):
    for length in (1, 7, 300):
        coefficients = rng.normal(size=length)
        bounds = enclose(coefficients)
        angles = rng.uniform(0, np.pi / 2, 20_000)
        exact = values(coefficients, np.sin(angles))
        assert (np.interp(angles, bounds.angles, bounds.lower) - exact).max() <= 1e-11
        assert (exact - np.interp(angles, bounds.angles, bounds.upper)).max() <= 1e-11


@pytest.mark.parametrize("delta, rank", [(0.3, 1), (0.05, 2), (0.02, 8)])
def test_fidelity_certificate_against_the_worst_spectra(delta, rank):
    polynomial = pu.qsp.sign_polynomial(delta, rank=rank)
    x = np.linspace(0, 1, 40_001)
    loss = x * (1 - values(polynomial.coefficients, x))
    assert np.abs(values(polynomial.coefficients, x)).max() < 1
    # All but one value at the peak of the loss, and the last wherever it does most harm.
    room = 1 - (rank - 1) * x[loss.argmax()]
    worst = (rank - 1) * loss.max() + loss[x <= room].max()
    assert 0.5 * polynomial.error_bound <= 1 - (1 - worst) ** 2 <= polynomial.error_bound


@pytest.mark.parametrize("delta, s_min", [(0.1, 0.3), (0.001, 0.02)])
def test_diamond_certificate(delta, s_min):
    polynomial = pu.qsp.sign_polynomial(delta, s_min=s_min, metric="diamond")
    distance = np.abs(1 - polynomial.phases().response(np.linspace(s_min, 1, 20_001))).max()
    assert 0.8 * polynomial.error_bound <= distance <= polynomial.error_bound <= delta


@pytest.mark.parametrize("degree", [1, 3, 61, 2001, 20_001])
def test_phases_give_the_polynomial(rng, degree):
    polynomial = pu.qsp.sign_polynomial(rank=4, degree=degree)
    x = np.concatenate([rng.uniform(-1, 1, 40), rng.uniform(0, 1 / degree, 10), [0, 1]])
    entry = multiplied_out(polynomial.phases().angles, x)
    assert_allclose(entry.imag, values(polynomial.coefficients, x), atol=1e-10, rtol=0)
    assert_allclose(polynomial.phases().response(x), -1j * entry, atol=1e-10, rtol=0)
    assert polynomial.phases() is polynomial.phases()


def test_pyqsp_finds_the_same_phases_silently(capsys):
    polynomial = pu.qsp.sign_polynomial(0.05, rank=2)
    assert_allclose(polynomial.phases("pyqsp").angles, polynomial.phases().angles, atol=1e-10)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("error, d, least", [(0.02, 2, 0), (0.02, 8, 0), (1e-4, 4, 0.05)])
def test_root_certificate(rng, error, d, least):
    polynomial = root_within(error, d, least)
    small = np.geomspace(max(least, 1e-7), 1 / d, 300)
    spectra = [[x] * (d - 1) + [1 - (d - 1) * x] for x in small] + [[0] * (d - 1) + [1]]
    gap = values(polynomial.coefficients, np.sin(spectra)) / polynomial.gain - np.sqrt(spectra)
    assert np.linalg.norm(gap, axis=1).max() <= polynomial.error(d, least) <= error


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"delta": 1e-4, "rank": 64}, r"degree of about [\d,]+.*100,001.*s_min.*rank.*delta"),
        ({"delta": 0.05, "rank": 2**50}, "promise an s_min"),
        ({"delta": 1e-7, "s_min": 0.1, "metric": "diamond"}, "double precision"),
        ({"rank": 2, "metric": "diamond"}, "needs s_min"),
        ({"rank": 2, "degree": 4}, "must be odd"),
        ({"rank": 2, "degree": 200_001}, "limit is 100,001"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"s_min": 1.5}, "s_min must lie"),
        ({}, "Give rank or s_min"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        pu.qsp.sign_polynomial(**arguments)


def test_import_is_silent_and_leaves_slow_modules_alone():
    program = """
import sys, warnings, numpy, pennylane
before = set(sys.modules), list(warnings.filters), numpy.random.get_state()[1].tolist()
import pl_uhlmann
assert (list(warnings.filters), numpy.random.get_state()[1].tolist()) == before[1:]
assert not pennylane.decomposition.enabled_graph()
added = {name.partition(".")[0] for name in set(sys.modules) - before[0]}
assert not added & {"pyqsp", "matplotlib", "torch", "qiskit", "qutip"}, added
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.parametrize("degree", [11, 191, 1001, 20_001])
def test_the_smooth_window_keeps_its_stated_tail(degree):
    s = np.geomspace(0.1 / degree, 1, 4000)
    shortfall = 1 - pu.qsp.sign_polynomial(rank=2, degree=degree)(s)
    assert shortfall.min() > 0 and (shortfall - 30 / (degree * s) ** 3).max() < 2e-7


def test_a_sign_polynomial_is_a_polynomial_everywhere_and_a_response_is_not():
    polynomial, x = pu.qsp.sign_polynomial(rank=2, degree=15), np.array([0.3, 1.5, -2.0])
    orders = np.arange(1, 16, 2)
    expected = (np.cos(np.arccos(x[:, None] + 0j) * orders) @ polynomial.coefficients).real
    assert_allclose(polynomial(x), expected, rtol=1e-12)
    for function in "response", "slope", "plane":
        with pytest.raises(ValueError, match="between −1 and 1.*reaches 2"):
            getattr(polynomial.phases(), function)(x)
