"""Pictures of a polynomial's certificate and of costs."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pl_uhlmann._report import readable
from pl_uhlmann.estimation.cost import Cost
from pl_uhlmann.qsp import SignPolynomial

__all__ = ["cost", "polynomial"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt  # late: it takes most of a second

    return plt.subplots(figsize=(6.4, 3.6), layout="constrained")[1] if ax is None else ax


def polynomial(sign: SignPolynomial, ax: "Axes | None" = None) -> "Axes":
    """Draws how far a sign polynomial falls short of 1, and what that costs in √F.

    Args:
        sign: A result of `pu.qsp.sign_polynomial`.
        ax: The Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    >>> pu.plot.polynomial(pu.qsp.sign_polynomial(0.05, rank=2)).get_xlabel()
    'singular value s'
    """
    ax = _axes(ax)
    s = np.geomspace(0.03 / sign.degree, 1, 3000)
    shortfall = 1 - sign(s)
    ax.loglog(s, shortfall, linewidth=1, label="shortfall 1 − P(s)")
    ax.loglog(s, s * shortfall, linewidth=1, label="loss of √F: s(1 − P(s))")
    ax.axhline(sign.error_bound, color="black", linestyle="--", label="certified total error")
    ax.set(xlabel="singular value s", title=f"Sign polynomial of degree {sign.degree:,}")
    ax.legend(loc="lower left")
    return ax


def cost(price: Cost, ax: "Axes | None" = None) -> "Axes":
    """Draws the queries or copies of a `Cost` beside the paper's, and the orders of growth.

    Args:
        price: A result of `transform_cost` or `estimate_cost`.
        ax: The Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    >>> pu.plot.cost(pu.transform_cost(3, 3)).get_xlabel()
    'queries (log₁₀)'
    """
    ax = _axes(ax)
    unit = "copies" if price.copies else "queries"
    counted = {"pl_uhlmann": getattr(price, unit)}
    if unit in price.paper:
        counted["the paper's constants"] = price.paper[unit]
    for counts, style in (
        (counted, {"label": "counted"}),
        (price.orders, {"label": "order of growth only", "fill": False, "hatch": "//"}),
    ):
        if counts:
            bars = ax.barh(list(counts), [math.log10(n) for n in counts.values()], **style)
            ax.bar_label(bars, [readable(n) for n in counts.values()], padding=3)
    ax.margins(x=0.2)
    ax.invert_yaxis()
    ax.set_xlabel(f"{unit} (log₁₀)")
    ax.legend(loc="upper right")
    return ax
