"""The costs stated in Utsumi, Nakata, Wang and Takagi, for comparison."""

import math
from fractions import Fraction

from pl_uhlmann.qsp.certificate import Promise


def _degree(ripple: float, threshold: float) -> int:
    return math.ceil(8 * math.e / threshold * math.log(2 / ripple)) | 1


def paper_constants(access: str, delta: float, promise: Promise) -> dict[str, int]:
    """The counts from its algorithm listings. It gives no constants for mixed copies."""
    diamond = promise.metric == "diamond"
    if access == "circuits":
        ripple = (delta / 3) ** 2 if diamond else delta / 4
        degree = _degree(ripple, max(promise.s_min, 0 if diamond else ripple / 2 / promise.rank))
        return {"degree": degree, "queries": 2 * degree}
    if access == "copies":
        ripple = (delta / 6) ** 2 if diamond else delta / 8
        threshold = max(2 * promise.s_min, 0 if diamond else ripple / promise.rank) / math.pi
        degree = _degree(ripple, threshold)
        # Each Υ takes one copy of each state.
        return {"degree": degree, "copies": 2 * degree * math.ceil(32 * degree / delta)}
    return {}


def orders_of_growth(
    access: str, d_a: int, d_b: int, delta: float, promise: Promise, eigenvalue_min: float
) -> dict[str, int]:
    """Its theorems' bounds, under what is promised.

    Tomography is bounded only under `s_min`. In the fidelity metric it is given the paper's own
    max(s_min, delta / rank), so that no rival is overstated.
    """
    error, s_min = Fraction(delta), Fraction(promise.s_min)
    # The singular values add up to at most 1, so few of them can be large.
    rank = min(promise.rank, int(1 / promise.s_min + 1e-9)) if s_min else promise.rank
    diamond = promise.metric == "diamond"
    gap = s_min if diamond else max(s_min, error / rank)
    if access == "circuits":
        # The theorem's branch for the rank lacks d_a**9 * d_b**6; see docs/paper.md.
        orders = {
            "tomography": d_a * d_b / (error * gap),
            "Metger-Yuen": d_a**14 * d_b**11 / (error**2 * gap**3),
        }
    elif access == "copies":
        orders = {"tomography": d_a * d_b / (error * gap) ** 2}
    else:
        conditioning = d_a**2 / (error * gap) ** 4
        # `rank` bounds that of √σ √ρ, and says nothing of the states' own.
        state_rank = d_a
        if eigenvalue_min:
            conditioning = min(conditioning, 2 / Fraction(eigenvalue_min) ** 2)
            state_rank = min(d_a, int(1 / eigenvalue_min + 1e-9))
        orders = {
            "tomography": d_a * 2 * state_rank / (error * gap) ** 4,
            "the paper": d_a * conditioning / (error**2 * gap**3),
        }
    lower = {"lower bound": math.ceil(math.exp(math.log(rank) / 3) - 1e-9)}
    return {name: round(order) for name, order in orders.items()} | lower
