"""The class of this library's warnings, and the one way to give them."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

# Packages that stand between a user's line and our code, as when a QNode is differentiated.
_BETWEEN = frozenset(
    ("pl_uhlmann", "pennylane", "pennylane_lightning", "autograd", "autoray", "jax", "torch")
) | {"contextlib", "functools"}
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class UhlmannWarning(UserWarning):
    """The class of every warning that this library gives.

    To stop at any of them, call `warnings.simplefilter("error", pu.UhlmannWarning)`. To hide
    them, put "ignore" for "error".
    """


@contextlib.contextmanager
def recording() -> Iterator[list[str]]:
    """Gathers the warnings about input that are given meanwhile, for a cache to give again."""
    messages: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), messages))
    try:
        yield messages
    finally:
        _RECORDS.reset(token)


def warn(message: str, again: bool = True) -> None:
    """Gives an `UhlmannWarning` that points at the user's own line.

    The depth of that line varies with the transforms and frameworks in use, so it is looked for.
    Unless it holds `again` when the work is remembered, it is left out of any `recording`.
    """
    for messages in _RECORDS.get() if again else ():
        messages.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UhlmannWarning, stacklevel=2 if frame is None else level)  # noqa: TID251
