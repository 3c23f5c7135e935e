"""The transformation from circuits as a channel on B, at a cost that no work wire adds to.

With E₁, E₂ and M as in `reflections`, the reflections take E₁ψ to E₂Pψ + (E₁ − E₂M)Qψ. Here P is
the polynomial of M, and Q, the part that fails, is a function of M†M. Once the work wires are
traced out, that is X → P X P† − MQ X (MQ)† + Tr(Q X Q†) σ_B.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pl_uhlmann.closed_forms.partial_swaps import with_work
from pl_uhlmann.closed_forms.reflections import exact_plane
from pl_uhlmann.closed_forms.smooth_exchange import corners
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    concrete,
    dagger,
    identity,
    is_traced,
    like,
    namespace,
    squared_modulus,
)
from pl_uhlmann.linalg.factors import polar, unit_svd
from pl_uhlmann.linalg.purifications import overlap_matrix
from pl_uhlmann.networks.density_matrix import beside, conjugated, from_left, from_right
from pl_uhlmann.networks.tensor import Tensor
from pl_uhlmann.qsp import SignPolynomial


class ExchangeChannel(NamedTuple):
    """The two purifications as d_A × d_B matrices, and P, Q and MQ.

    For `probability`, ρ may leave out last qubits of B that are |0⟩.
    """

    rho: Array
    sigma: Array
    passed: Array
    failed: Array
    shared: Array

    @classmethod
    def of(cls, rho: Array, sigma: Array, polynomial: SignPolynomial | None, noise: float) -> Self:
        """Without a polynomial it is exact, and singular values up to `noise` count as zero."""
        rho, sigma = as_complex(rho, sigma)
        overlap = overlap_matrix(rho, sigma)
        if not is_traced(overlap) and (known := concrete(overlap)) is not None:
            passed, failed = (like(m, overlap) for m in _by_svd(known, polynomial, noise))
        elif polynomial is None:
            passed = polar(overlap, noise)
            failed = identity(overlap) - dagger(passed) @ passed
        else:
            a11, a12, a21, a22 = corners(overlap, polynomial)
            failed = identity(overlap) + a11 + a12 @ overlap
            passed = a21 + a22 @ overlap + overlap @ failed
        return cls(rho, sigma, passed, failed, overlap @ failed)

    @property
    def fallback(self) -> Array:
        """σ_B, which a failure leaves on B."""
        return overlap_matrix(self.sigma, self.sigma)

    def apply(self, block: Array, keep_work: bool) -> Array:
        """On the block of B. The result is that of B, or with `keep_work` that of BÂB̂."""
        if keep_work:
            factors = self.passed - self.shared, self.failed
            parts = [[from_right(from_left(a, block), dagger(b)) for b in factors] for a in factors]
            return with_work(parts, self.rho, self.sigma)
        xp = namespace(block, self.failed)
        weights = xp.conj(dagger(self.failed) @ self.failed)
        lost = xp.sum(block * weights[:, None, :], axis=(0, 2))
        kept = conjugated(self.passed, block) - conjugated(self.shared, block)
        return kept + beside(self.fallback, lost)

    def probability(self, ket: Array, qubits: Sequence[int]) -> Array:
        """The probability that the channel leaves these rising qubits of |ρ⟩ in the state `ket`."""
        xp = namespace(ket, self.passed)
        system = len(self.rho).bit_length() - 1

        def factor(state: Array, rows: Sequence[int]) -> Array:
            vector = xp.reshape(state, (-1,))
            return Tensor(vector, range(len(vector).bit_length() - 1)).matrix(rows)

        def after(matrix: Array) -> Array:
            return self.rho @ xp.swapaxes(matrix, 0, 1)

        passed, shared = (
            xp.sum(squared_modulus(dagger(ket[:, None]) @ factor(after(matrix), qubits)))
            for matrix in (self.passed, self.shared)
        )
        # A failure leaves the product of a state of the system and σ_B.
        first = factor(after(self.failed), [k for k in qubits if k < system])
        second = factor(self.sigma, [k for k in qubits if k >= system])
        goal = xp.reshape(ket, (len(first), len(second)))
        image = first @ dagger(first) @ goal @ xp.conj(second @ dagger(second))
        return passed - shared + xp.real(xp.sum(xp.conj(goal) * image))


def _by_svd(
    overlap: np.ndarray, polynomial: SignPolynomial | None, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = unit_svd(overlap, noise if polynomial is None else 0.0)
    cosine = np.minimum(values, 1 - DOUBLE)
    plane = exact_plane(cosine) if polynomial is None else polynomial.phases().plane(cosine)
    across = plane[:, 1, 0] / np.sin(np.arccos(cosine))
    return left * plane[:, 0, 0] @ dagger(right), right * across @ dagger(right)
