"""Phase angles for odd polynomials, and the exact response of the sequence that they define.

With W = exp(i arccos(x) X), the product exp(iψ₀Z) W exp(iψ₁Z) … W exp(iψ_u Z) has the polynomial
as the imaginary part of its first entry. In the X basis its first row is (A, iB) / w^u, where
w = exp(i arccos x) and A and B are real polynomials in w²: a nonlinear Fourier transform.
"""

import contextlib
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, Protocol, TypeAlias, get_args

import numpy as np
from scipy import fft
from scipy.linalg.blas import drot

from pl_uhlmann._checks import TooLargeError, one_of
from pl_uhlmann.qsp.series import angles_of, derivative, evaluate, power_sum

MAX_DEGREE = 100_001
Solver: TypeAlias = Literal["nlft", "pyqsp"]
SOLVERS = get_args(Solver)
TOLERANCE = 1e-10
_PYQSP_MAX_DEGREE = 1001
_LONGEST_TRANSFORM = 2**26


class OddPolynomial(Protocol):
    @property
    def coefficients(self) -> np.ndarray: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Phases:
    """A symmetric phase sequence.

    Attributes:
        angles: The degree + 1 angles ψ, in pyqsp's symmetric convention.
        residual: A bound on the distance from the polynomial, for all x in [-1, 1].
    """

    angles: np.ndarray
    residual: float
    _a: np.ndarray
    _b: np.ndarray

    @cached_property
    def times(self) -> np.ndarray:
        """The degree − 1 values t in [−π, π] of the reflections exp(itΠ) that do the same."""
        return 2 * self.angles[1:-1] % (2 * np.pi) - np.pi

    @cached_property
    def global_phase(self) -> float:
        """The phase that turns the block of the reflection sequence into `response`."""
        return -float(np.angle(self._reflections_phase * 1j * self._corner_phase))

    @cached_property
    def _reflections_phase(self) -> complex:
        # exp(itΠ) = exp(it/2) exp(iφZ), where φ = ψ − π/2 up to multiples of π that cancel.
        return np.exp(1j * math.fsum(self.angles[1:-1])) * 1j * (-1) ** (len(self.angles) - 1)

    @property
    def _corner_phase(self) -> complex:
        return 1j * np.exp(-2j * self.angles[0])

    def response(self, x: np.ndarray) -> np.ndarray:
        """The complex polynomial P that the circuit applies. Its real part is the designed one.

        Args:
            x: Singular values, between −1 and 1.

        Returns:
            P at each of `x`.
        """
        return evaluate(_fold(self._b), x) - 1j * evaluate(_fold(self._a), x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `response`.

        Args:
            x: Singular values, between −1 and 1.

        Returns:
            P′ at each of `x`.
        """
        return derivative(_fold(self._b), x) - 1j * derivative(_fold(self._a), x)

    def plane(self, x: np.ndarray) -> np.ndarray:
        """The reflections' product on the plane of two unit vectors with overlap x.

        With r = √(1 − x²) and e₂ = x·e₁ + r·f, it maps coordinates along (e₁, f) to coordinates
        along (e₂, r·e₁ − x·f). The first reflection is about e₂.

        Args:
            x: Singular values, between −1 and 1.

        Returns:
            A 2 × 2 matrix for each of `x`.
        """
        angles = angles_of(x)
        a = np.exp(-1j * (len(self._a) - 1) * angles) * power_sum(self._a, 2 * angles)
        corner, across = self._corner_phase * 1j * self.response(x), 1j * a.imag
        matrix = np.array([[corner, across], [across, corner.conj()]])
        return self._reflections_phase * np.moveaxis(matrix, (0, 1), (-2, -1))


def response_series(phases: Phases) -> np.ndarray:
    """The complex coefficients of T₁, T₃, T₅ and so on in `Phases.response`."""
    return _fold(phases._b) - 1j * _fold(phases._a)


def _fold(laurent: np.ndarray) -> np.ndarray:
    """The real part of Σ c_k w^(2k − u), as an odd Chebyshev series."""
    half = len(laurent) // 2
    return laurent[half:] + laurent[:half][::-1]


@lru_cache(maxsize=64)
def solve_phases(polynomial: OddPolynomial, solver: str = "nlft") -> Phases:
    """Phases for a polynomial that stays below 1 in size, checked by multiplying them out."""
    coefficients = polynomial.coefficients
    attempts = {"nlft": _by_inverse_transform, "pyqsp": _by_pyqsp}[
        one_of("solver", solver, SOLVERS)
    ]
    residual = math.inf
    for angles in attempts(coefficients):
        a, b = _multiply_out(angles)
        residual = float(np.abs(_fold(b) - coefficients).sum())
        if residual <= TOLERANCE:
            angles.flags.writeable = False
            return Phases(angles, residual, a, b)
    raise ArithmeticError(
        f"solver={solver!r} reached an error of {residual:.1e} at degree "
        f"{2 * len(coefficients) - 1}, not {TOLERANCE}. Raise delta, or lower degree."
    )


def _by_inverse_transform(coefficients: np.ndarray) -> Iterator[np.ndarray]:
    """Weiss completion on ever finer grids, each followed by layer stripping."""
    b = np.concatenate([coefficients[::-1], coefficients]) / 2
    points = fft.next_fast_len(max(1024, 16 * len(b)), real=True)
    while points <= _LONGEST_TRANSFORM:
        remainder = 1 - np.abs(fft.rfft(b, points)) ** 2
        if remainder.min() <= 0:
            return
        cepstrum = fft.irfft(np.log(remainder), points)[: points // 2]
        cepstrum[0] /= 2
        a = fft.irfft(np.exp(fft.rfft(cepstrum, points)), points)
        # The true factor has no higher coefficients, so these measure the aliasing.
        if np.abs(a[len(b) : 2 * len(b)]).sum() < 30 * TOLERANCE:
            yield _strip_layers(a[: len(b) // 2].copy(), b[: len(b) // 2].copy())
        points *= 2


def _strip_layers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each rotation clears the leading coefficient of b. Symmetry gives the second half."""
    half = np.empty(len(b))
    for k in range(len(b)):
        angle = half[k] = math.atan2(b[k], a[0])
        drot(
            a, b, math.cos(angle), math.sin(angle), n=len(b) - k, offy=k,
            overwrite_x=True, overwrite_y=True,
        )  # fmt: skip
    return np.concatenate([half, half[::-1]])


def _by_pyqsp(coefficients: np.ndarray) -> Iterator[np.ndarray]:
    if (degree := 2 * len(coefficients) - 1) > _PYQSP_MAX_DEGREE:
        raise TooLargeError(
            f'solver="pyqsp" takes minutes past degree {_PYQSP_MAX_DEGREE:,}, and this is '
            f'{degree:,}. Use solver="nlft".'
        )
    from pyqsp.sym_qsp_opt import newton_solver  # late: it imports matplotlib

    with contextlib.redirect_stdout(io.StringIO()):
        protocol = newton_solver(coefficients, 1, crit=1e-12, maxiter=100)[3]
    yield np.array(protocol.full_phases, dtype=float)


def _multiply_out(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B, from the 2×2 matrices of polynomials multiplied pairwise by FFT."""
    # Factor k is diag(w², 1) exp(iψ_k X); the first factor's extra w² is dropped at the end.
    # Of [[A, iB], [iB*, A*]] only the first row is kept; * reverses the coefficients.
    rows = np.zeros((len(angles), 2, 2))
    rows[:, 0, 1], rows[:, 1, 1] = np.cos(angles), np.sin(angles)
    tail = np.array([[1.0], [0.0]])
    while len(rows):
        if len(rows) % 2:
            tail, rows = _times(rows[-1], tail), rows[:-1]
        rows = _times(rows[0::2], rows[1::2]) if len(rows) else rows
    return tail[0, 1:], tail[1, 1:]


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    length = left.shape[-1] + right.shape[-1] - 1
    points = fft.next_fast_len(length, real=True)
    second_row = right[..., ::-1, ::-1] * [[-1], [1]]
    left, right, second_row = (fft.rfft(part, points) for part in (left, right, second_row))
    return fft.irfft(left[..., :1, :] * right + left[..., 1:, :] * second_row, points)[..., :length]
