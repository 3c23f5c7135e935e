"""Getting exactly the shots wanted from a service, and paying for each once."""

import contextlib
import itertools
import math
import operator
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._warnings import warn
from pl_uhlmann.services.plugins import ShotLimits
from pl_uhlmann.services.queues import RETRIES, Queue, Returned, Sent, StillQueuedError

Part: TypeAlias = tuple[int, int]
"""One run of a circuit: its place in a list, and the shots."""

PAUSES = 1, 2, 5, 15, 30, 60, 120, 300, 300, 300
"""Seconds before asking again about a task, after each of so many errors in a row."""

_LONG_PAUSE = 30  # seconds, of which the user is told
_MOST_PIECES = 1000  # into which a circuit is cut, to share a task with shorter ones


class Gathering:
    """Adds to each circuit's `counts` until it has the shots `wanted`.

    A service may return fewer shots than it was asked for, or none. Which shots it loses does not
    depend on their outcomes, so running the missing ones again keeps the statistics valid.

    A subclass can store the tasks and their counts. Unless it says that they are `resumable`, an
    error cancels the tasks that are still on their way, since nobody would read their shots. Such
    a task may run all the same, so it has not ended until the service says so.
    """

    resumable = False

    def __init__(
        self,
        queue: Queue,
        limits: ShotLimits,
        tape_of: Callable[[int, int], QuantumScript],
        wanted: Mapping[int, int],
        counts: Mapping[int, Counter[str]],
    ) -> None:
        self._queue, self._limits, self._tape_of = queue, limits, tape_of
        self._wanted, self._counts = wanted, counts
        self._under_way: deque[tuple[Sent, Sequence[Part]]] = deque()
        self._failures: list[Returned] = []
        self._short: Counter[int] = Counter()

    def before_sending(self) -> None: ...

    def after_sending(self, task: str, parts: Sequence[Part]) -> None: ...

    def after_cancelling(self, task: str) -> None: ...

    def was_cancelled_by_us(self, task: str | None) -> bool:
        return False

    def after_ending(
        self, task: str | None, parts: Sequence[Part], found: Sequence[Returned]
    ) -> None: ...

    def run(self, earlier: Iterable[tuple[str, Sequence[Part]]] = ()) -> None:
        """`earlier` are the tasks that an interrupted run had sent."""
        try:
            for task, parts in earlier:
                with _way_out(task):
                    self._under_way.append((self._queue.attach(task, self._tapes(parts)), parts))
            while self._under_way and not self._is_hopeless:
                with _way_out(self._under_way[0][0].id):
                    self._collect(len(self._under_way) - 1)
            self._rounds()
        except BaseException as error:
            self._wind_up(interrupted=not isinstance(error, Exception))
            if not isinstance(error, StillQueuedError):
                raise
            remedy = (
                "It stays in the queue. Repeat the call to wait for it again."
                if self.resumable
                else "It was cancelled, but the service may run it all the same. Raise that limit, "
                "or give an estimator a checkpoint, which lets tasks wait in the queue."
            )
            raise qml.exceptions.DeviceError(f"{error} {remedy}") from None

    def _rounds(self) -> None:
        failed_rounds = 0
        for attempt in itertools.count():
            missing = {k: shots - self._counts[k].total() for k, shots in self._wanted.items()}
            if not (missing := {k: shots for k, shots in missing.items() if shots > 0}):
                return
            failed_rounds += bool(self._failures)
            tried = failed_rounds > self._queue.retries or attempt > max(
                RETRIES, self._queue.retries
            )
            if tried or self._is_hopeless:
                raise qml.exceptions.DeviceError(self._shortfall(missing, attempt))
            self._failures.clear()
            for parts in tasks(self._parts(missing), self._limits):
                self._collect(self._queue.at_once - 1)
                if self._is_hopeless:
                    break
                self.before_sending()
                self._under_way.append((sent := self._queue.send(self._tapes(parts)), parts))
                if sent.id is not None:
                    self.after_sending(sent.id, parts)
            self._collect(0)

    @property
    def _is_hopeless(self) -> bool:
        return any(failure.final for failure in self._failures)

    def _tapes(self, parts: Sequence[Part]) -> list[QuantumScript]:
        return list(itertools.starmap(self._tape_of, parts))

    def _parts(self, missing: Mapping[int, int]) -> list[Part]:
        parts, limits = [], self._limits
        for k, shots in missing.items():
            shots += (self._short[k] > 1) * (1 + shots // 20)  # a service that always drops a few
            count = max(1, math.ceil(shots / limits.most))
            parts += [(k, max(limits.least, (shots + j) // count)) for j in range(count)]
        if not limits.equal_shots or limits.circuits < math.inf:
            return parts
        # IBM's job has one number of shots and any number of circuits. So a circuit with a multiple
        # of the least shots joins that job as several circuits.
        least, cut = min(shots for _, shots in parts), []
        for k, shots in parts:
            pieces, rest = divmod(shots, least)
            cut += [(k, shots)] if rest or pieces > _MOST_PIECES else [(k, least)] * pieces
        return cut

    def _collect(self, left: int) -> None:
        """Waits for the oldest tasks, until no more than `left` are on their way."""
        while len(self._under_way) > left and not self._is_hopeless:
            self._take(self._under_way[0], _awaited(self._under_way[0][0], self._queue))

    def _take(self, task: tuple[Sent, Sequence[Part]], found: Sequence[Returned]) -> None:
        sent, parts = task
        self._under_way.remove(task)
        self.after_ending(sent.id, parts, found)
        for (k, shots), own in zip(parts, found, strict=True):
            self._counts[k].update({str(bits): int(count) for bits, count in own.counts.items()})
            if own.failure and not self.was_cancelled_by_us(sent.id):
                self._failures.append(own)
            self._short[k] += not own.failure and sum(own.counts.values()) < shots

    def _wind_up(self, interrupted: bool) -> None:
        """Keeps what has finished. The service may be out of reach, and must not hide the error."""
        if interrupted and self.resumable:
            return
        for task in list(self._under_way):
            with contextlib.suppress(Exception):
                if task[0].has_ended():
                    self._take(task, task[0].read())
                elif not self.resumable and task[0].id is not None:
                    task[0].cancel()
                    self.after_cancelling(task[0].id)

    def _shortfall(self, missing: Mapping[int, int], attempts: int) -> str:
        lacking = (
            f"The device has not returned {sum(missing.values()):,} of "
            f"{sum(self._wanted.values()):,} shots, in {len(missing)} of {len(self._wanted)} "
            "circuits"
        )
        worst = max(self._failures, key=lambda own: own.final, default=Returned({}))
        cause = worst.failure.rstrip(".") or "It keeps returning fewer shots than it is asked for"
        if worst.final:
            return f"{lacking}. {cause}. It was not sent again; repeat the call to do so."
        return f"{lacking}, after {max(0, attempts - 1)} more tries. {cause}. Try again later."


@contextlib.contextmanager
def _way_out(task: str | None) -> Iterator[None]:
    """A stored task that cannot be found is not sent again: only the account may be wrong."""
    try:
        yield
    except Exception as error:
        error.add_note(
            f"The checkpoint waits for the task {task}. If that is gone for good, add the line "
            f'{{"ended": "{task}"}} to the file, and only its circuits will be sent again.'
        )
        raise


def _awaited(task: Sent, queue: Queue) -> Sequence[Returned]:
    """Asks until the task has ended. Asking is free, so only many errors in a row end the wait."""
    deadline, pauses = time.monotonic() + queue.patience, list(PAUSES)
    while True:
        try:
            if task.has_ended():
                return task.read()
        except Exception as error:
            if not pauses:
                raise
            if pauses[0] == _LONG_PAUSE:
                warn(
                    f"Asking the service about the task {task.id} keeps failing, with {error!r}. "
                    f"It will be asked for {sum(pauses) / 60:.0f} more minutes."
                )
            time.sleep(pauses.pop(0))
            continue
        if time.monotonic() > deadline:
            raise StillQueuedError(
                f"Task {task.id} is still queued after poll_timeout_seconds={queue.patience}, or "
                "still runs."
            )
        pauses = list(PAUSES)
        time.sleep(queue.poll_seconds)


def tasks(parts: Sequence[Part], limits: ShotLimits) -> Iterator[list[Part]]:
    """A task's shots and circuits are limited, and a service may want its circuits' shots equal."""
    shots_of = operator.itemgetter(1)
    if limits.circuits == 1 or not limits.equal_shots:
        size = int(min(limits.circuits, max(1, len(parts))))
        yield from (list(parts[k : k + size]) for k in range(0, len(parts), size))
        return
    for shots, group in itertools.groupby(sorted(parts, key=shots_of), shots_of):
        equal = list(group)
        size = max(1, int(min(len(equal), limits.circuits, limits.total / max(shots, 1))))
        yield from (equal[k : k + size] for k in range(0, len(equal), size))


def thinned(counts: Counter[str], shots: int, rng: np.random.Generator) -> Counter[str]:
    """A random subset of independent shots is distributed as that many shots are."""
    if counts.total() == shots:
        return counts
    outcomes = sorted(counts)
    kept = rng.multivariate_hypergeometric([counts[outcome] for outcome in outcomes], shots)
    return +Counter(dict(zip(outcomes, map(int, kept), strict=True)))
