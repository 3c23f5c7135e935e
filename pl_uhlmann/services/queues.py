"""What we need of a service: to send a task, to wait for it, and to find it again by its id.

A *task* is what a service queues and bills as one: Braket's task or program set, or IBM's job.
"""

import contextlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pennylane.tape import QuantumScript

RETRIES = 3
RESUMED_WITHOUT_NOTES = "begun in version 1"
"""A note of a run whose first shots were stored with no notes."""

# For a failure that comes with no code: words that blame the circuit, and words that excuse it.
_AT_FAULT = re.compile(
    r"exceed|limit|too (many|large|long)|valid|(un|not )support|compil|translat", re.I
)
_PASSING = re.compile(
    r"rate limit|too many requests|try (again|later)|retry|internal|timed? ?out", re.I
)


class Returned(NamedTuple):
    """One circuit's counts, or the reason that it has none, and whether it is `final`."""

    counts: Mapping[str, int]
    failure: str = ""
    final: bool = False

    @classmethod
    def failed(cls, what: str, reason: str, may_pass: bool | None = None) -> "Returned":
        """`may_pass` is what the service's code says of trying again, if it gave one."""
        if may_pass is None:
            may_pass = not _AT_FAULT.search(reason) or bool(_PASSING.search(reason))
        return cls({}, f"{what} failed: {reason}", not may_pass)

    @classmethod
    def cancelled(cls, what: str, reason: str | None = None) -> "Returned":
        return cls(
            {}, f"{what} was cancelled: {reason}" if reason else f"{what} was cancelled", True
        )


class StillQueuedError(Exception):
    """The device's limit on waiting ran out. The task has not failed."""


class Sent(NamedTuple):
    """A task that is on its way. `id` is None if it would not outlive this process.

    `has_ended` asks the service once, and `read` is for a task that has.
    """

    id: str | None
    read: Callable[[], Sequence[Returned]]
    has_ended: Callable[[], bool] = lambda: True
    cancel: Callable[[], object] = lambda: None


class Queue(ABC):
    at_once = 1
    """How many tasks may be on their way together."""

    retries = RETRIES
    """How often a circuit that failed may be sent again."""

    poll_seconds = 1.0
    """The time between two questions about a task."""

    patience = math.inf
    """The seconds that one task may take."""

    @abstractmethod
    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        """Tapes that ask for counts, and fit in one task."""

    def sending_once(self) -> contextlib.AbstractContextManager[None]:
        """A span in which the plugin runs tapes itself, and resends no task that may be alive."""
        return contextlib.nullcontext()

    def attach(self, task: str, tapes: Sequence[QuantumScript]) -> Sent:
        raise ValueError(f"checkpoint waits for the task {task}, which this device cannot find.")


class Immediate(Queue):
    """A simulator, whose `run` gives the counts of each tape."""

    def __init__(self, run: Callable[[Sequence[QuantumScript]], Sequence[Mapping[str, int]]]):
        self._run = run

    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        returned = list(map(Returned, self._run(tapes)))
        return Sent(None, lambda: returned)


def track(device: Any, returned: Sequence[Returned], **more: Any) -> None:
    """Books a task with the device's tracker, as its plugin would."""
    if device.tracker.active:
        shots = [sum(own.counts.values()) for own in returned if own.counts]
        device.tracker.update(batches=1, executions=len(shots), shots=sum(shots), **more)
        device.tracker.record()
