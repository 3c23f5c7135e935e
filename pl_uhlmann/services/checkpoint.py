"""The log of a run's shots, which a file keeps for a run that is cut short."""

import contextlib
import hashlib
import itertools
import json
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pl_uhlmann._report import progress_bar
from pl_uhlmann.services.checkpoint_file import FORMAT, VERSION, CheckpointFile, Record
from pl_uhlmann.services.fingerprints import agree, device_name, plain, states_fingerprint
from pl_uhlmann.services.queues import RESUMED_WITHOUT_NOTES
from pl_uhlmann.services.seeding import generator, world_of
from pl_uhlmann.typing import FilePath, Seed

_SAME_FIT = 1e-3  # for numbers that come from a fit, which another computer rounds otherwise


class ShotLog:
    """Every count that came back, and the generator that made the run's choices.

    A run is a function of that generator, the counts and its `notes`. So starting it again from the
    stored state of the generator makes it ask for the same circuits, whose counts are replayed.

    If the run's `device` is under MPI, all processes take the first one's generator and records,
    and only that one touches the file.

    Attributes:
        notes: Choices that a resumed run must repeat and could not derive, such as a layout. A new
            one is stored with the next task or counts.
    """

    def __init__(self, path: FilePath | None, seed: Seed, device: Any = None) -> None:
        if path is not None and not isinstance(path, (str, os.PathLike)):
            raise ValueError(f"checkpoint must be the path of a file, or None, got {path!r}.")
        self.path = None if path is None else Path(path).expanduser()
        self._file = None if self.path is None else CheckpointFile(self.path)
        self.seed, self.rng, self.spent = seed, generator(seed), 0
        self.world = world_of(device)
        if self.world is not None:
            self.rng.bit_generator.state = self.world.bcast(self.rng.bit_generator.state)
        self._records: list[Record] = self._on_file(CheckpointFile.read) or []
        self._saved, self._asked = len(self._records), 0
        if self._records:
            self.rng = _restored(self._records[0]["generator"], self.path)
        self._start = plain(self.rng.bit_generator.state)
        self.tick: Callable[[int], object] = lambda _: None
        self._index(self._records[1:])

    def _index(self, records: Sequence[Record]) -> None:
        """A task's counts stand only once it has ended. Until then they can be fetched again."""
        self.notes = {k: v for record in records for k, v in record.get("notes", {}).items()}
        self._noted = set(self.notes)
        if records and self._records[0]["version"] == 1:
            self.notes[RESUMED_WITHOUT_NOTES] = True
        ended = {record["ended"] for record in records if "ended" in record}
        self._open = [r for r in records if "sent" in r and r["sent"] not in ended]
        self._stored, seen, standing = defaultdict(list), set(), {None, *ended}
        for line, record in enumerate(records):
            key = (record["task"], record.get("part")) if "task" in record else line
            if "counts" in record and key not in seen and record.get("task") in standing:
                seen.add(key)
                self._stored[record["number"]].append(record)

    def _on_file(self, method: Callable[..., Any], *args: Any) -> Any:
        """Calls it in the first process alone. Every process gets its result, or its error."""
        if self._file is None or self.world is None:
            return self._file and method(self._file, *args)
        try:
            found = method(self._file, *args) if self.world.rank == 0 else None
        except Exception as error:
            found = error
        if isinstance(found := self.world.bcast(found), Exception):
            raise found
        return found

    @property
    def first_call(self) -> Record:
        """The settings of the call that began the file."""
        return self._records[0]["call"] if self._records else {}

    def adopts(self, change: str) -> bool:
        """Whether the run takes this change to its circuits: not if it has shots from before it."""
        return self.notes.setdefault(change, not (self._stored or self._open))

    @property
    def upcoming(self) -> Record | None:
        """What tells the run's next circuit from the others, if it was sent before."""
        return self.ahead(0)

    def ahead(self, places: int) -> Record | None:
        """As `upcoming`, for the circuit that comes so many places after it."""
        number, parts = self._asked + places, (p for task in self._open for p in task["parts"])
        known = itertools.chain(self._stored.get(number, ()), parts)
        return next((own["circuit"] for own in known if own["number"] == number), None)

    def spare_generator(self, purpose: int) -> np.random.Generator:
        """One that depends on the run's, and takes no draw from it."""
        digest = hashlib.sha256(json.dumps(self._start).encode()).digest()
        return np.random.default_rng([purpose, *digest])

    @contextlib.contextmanager
    def running(
        self, call: Record, states: Any, progress: bool, total: int | None = None
    ) -> Iterator[None]:
        """The span in which shots are spent. A file must agree with `call` and `states`.

        `call` has the device itself under "device".
        """
        version = self._records[0]["version"] if self._records else VERSION
        whole = isinstance(self.seed, (numbers.Integral, list, tuple))
        call = {**call, "seed": self.seed if whole else None}
        call["device"] = device_name(call["device"], with_noise=version == 1)

        def header() -> Record:
            own = {"format": FORMAT, "version": VERSION, "call": plain(call)}
            return own | {"generator": self._start, "states": states_fingerprint(states)}

        with contextlib.ExitStack() as stack:
            if self._file is not None:
                self._begin(header())
                self._on_file(CheckpointFile.claim)
                stack.callback(self._file.release)
            try:
                with progress_bar(progress, "shots", total=total, unit="", unit_scale=True) as bar:
                    self.tick = bar.update
                    yield
            except BaseException as error:
                if self.spent or any("sent" in record for record in self._records):
                    vars(error)["measured"] = [*([] if self.path else [header()]), *self._records]
                    error.add_note(
                        f"The {self.spent:,} shots so far are in {self.path}. Repeat the call to "
                        "resume."
                        if self.path
                        else f"The {self.spent:,} shots so far are in this error's .measured. Give "
                        "checkpoint= to let a run resume by itself."
                    )
                raise
            self._save()

    def _begin(self, header: Record) -> None:
        if not self._records:
            self._records.append(header)
        stored, now = self._records[0]["call"], header["call"]
        # Version 1 has the limit on shots among the settings, and a higher one tops a run up.
        for key in (key for key in {**stored, **now} if key != "max_shots"):
            if not agree(stored.get(key), now.get(key)):
                self.refuse(f"with {key}={stored.get(key)!r}, not {now.get(key)!r}")
        if not agree(self._records[0]["states"], header["states"]):
            self.refuse("on other states")

    def refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self.path} is from a run {difference}. It was left as it is. Repeat that "
            "call, or give another path."
        )

    def replay(self, circuit: Record) -> tuple[int, Counter[str]]:
        """The number of the run's next circuit, and any counts that it has already."""
        number, counts, stored = self._asked, Counter[str](), self.upcoming
        if stored is not None and not agree(stored, plain(circuit), _SAME_FIT):
            self.refuse(f"whose circuit {number} differs from this one's")
        self._asked += 1
        for record in self._stored.pop(number, ()):
            counts.update(record["counts"])
        self.count(counts.total())
        return number, counts

    def unfinished_tasks(self) -> list[tuple[str, list[tuple[int, int]]]]:
        """Those of the circuits replayed so far: each id, and each circuit's number and shots."""
        due = [task for task in self._open if task["parts"][0]["number"] < self._asked]
        self._open = self._open[len(due) :]
        return [(own["sent"], [(p["number"], p["shots"]) for p in own["parts"]]) for own in due]

    def count(self, shots: int) -> None:
        self.spent += int(shots)  # a plugin may count in NumPy's integers, which JSON refuses
        self.tick(shots)

    def require_writable(self) -> None:
        self._on_file(CheckpointFile.require_writable)

    def sent(self, task: str, parts: Sequence[tuple[int, Record, int]]) -> None:
        """Each part is a circuit's number, what tells it from the others, and its shots."""
        keys = "number", "circuit", "shots"
        self._add([{"sent": task, "parts": [dict(zip(keys, own, strict=True)) for own in parts]}])

    def cancelled(self, task: str) -> None:
        """It stays open, since the service may run it all the same."""
        self.notes[f"cancelled {task}"] = True
        self._add([])

    def was_cancelled(self, task: str | None) -> bool:
        return f"cancelled {task}" in self.notes

    def ended(
        self, task: str | None, parts: Sequence[tuple[int, Record, Mapping[str, int]]]
    ) -> None:
        """As `sent`, with the counts in place of the shots."""
        records = [
            {"number": number, "circuit": circuit, "counts": counts}
            | ({} if task is None else {"task": task, "part": place})
            for place, (number, circuit, counts) in enumerate(parts)
            if sum(counts.values())
        ]
        self._add([*records, *([] if task is None else [{"ended": task}])])
        for *_, counts in parts:
            self.count(sum(counts.values()))

    def _add(self, records: list[Record]) -> None:
        if new := {key: value for key, value in self.notes.items() if key not in self._noted}:
            records = [{"notes": new}, *records]
            self._noted.update(new)
        self._records += plain(records)
        self._save()

    def _save(self) -> None:
        if self.path is not None and self._saved < len(self._records):
            self._on_file(CheckpointFile.append, self._records[self._saved :])
            self._saved = len(self._records)


def _restored(state: Record, path: Path | None) -> np.random.Generator:
    try:
        bits = getattr(np.random, state["bit_generator"])()
        bits.state = state
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"checkpoint {path} is damaged in line 1. Give another path.") from None
    return np.random.Generator(bits)
