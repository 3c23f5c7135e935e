"""The class of this library's warnings, and the one way to give them."""

import sys
import warnings
from types import FrameType

# Packages that stand between a user's line and our code, as when a QNode is differentiated.
_BETWEEN = frozenset(
    ("pl_uhlmann", "pennylane", "pennylane_lightning", "autograd", "autoray", "jax", "torch")
) | {"contextlib", "functools"}


class UhlmannWarning(UserWarning):
    """The class of every warning that this library gives.

    To stop at any of them, call `warnings.simplefilter("error", pu.UhlmannWarning)`. To hide
    them, put "ignore" for "error".
    """


def warn(message: str) -> None:
    """Gives an `UhlmannWarning` that points at the user's own line.

    The depth of that line varies with the transforms and frameworks in use, so it is looked for.
    """
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UhlmannWarning, stacklevel=2 if frame is None else level)  # noqa: TID251
