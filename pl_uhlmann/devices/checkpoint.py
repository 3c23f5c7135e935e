"""The log of a run's shots, which a file keeps for a run that is cut short.

docs/hardware.md describes the format. Every later release must read each version of it.
"""

import contextlib
import hashlib
import json
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np

from pl_uhlmann._report import progress_bar
from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.routine import Block, Call, Gate, children, split_params
from pl_uhlmann.engines.seeding import generator, world_of
from pl_uhlmann.math.arrays import concrete
from pl_uhlmann.typing import FilePath, Seed

FORMAT, VERSION = "pl_uhlmann checkpoint", 1
# Numbers that another machine has worked out again differ by rounding, and a fit by more.
_SAME, _SAME_FIT = 1e-6, 1e-3

Record: TypeAlias = dict[str, Any]


class ShotLog:
    """Every count that came back, and the generator that made the run's choices.

    A run is a function of that generator and the counts. So starting it again from the stored
    state of the generator makes it ask for the same circuits, whose counts are then replayed.

    If the run's `device` is under MPI, all processes take the first one's generator and records,
    and only that one touches the file.
    """

    def __init__(self, path: FilePath | None, seed: Seed, device: Any = None) -> None:
        if path is not None and not isinstance(path, (str, os.PathLike)):
            raise ValueError(f"checkpoint must be the path of a file, or None, got {path!r}.")
        self.path = None if path is None else Path(path).expanduser()
        self.seed, self.rng, self.spent = seed, generator(seed), 0
        self.world = world_of(device)
        if self.world is not None:
            self.rng.bit_generator.state = self.world.bcast(self.rng.bit_generator.state)
        self._records, self._end = self._once(_read, self.path) if self.path else ([], 0)
        self._saved, self._asked = len(self._records), 0
        if self._records:
            self.rng = _restored(self._records[0]["generator"], self.path)
        self._start = _plain(self.rng.bit_generator.state)
        self._stored = defaultdict(list)
        for record in self._records[1:]:
            self._stored[record["number"]].append(record)
        self.tick: Callable[[int], object] = lambda _: None

    def _once(self, function: Callable[..., Any], *args: Any) -> Any:
        """Calls it in the first process alone. Every process gets its result, or its error."""
        if self.world is None:
            return function(*args)
        try:
            found = function(*args) if self.world.rank == 0 else None
        except Exception as error:
            found = error
        if isinstance(found := self.world.bcast(found), Exception):
            raise found
        return found

    def spare_generator(self, purpose: int) -> np.random.Generator:
        """One that depends on the run's, and takes no draw from it."""
        digest = hashlib.sha256(json.dumps(self._start).encode()).digest()
        return np.random.default_rng([purpose, *digest])

    @contextlib.contextmanager
    def running(
        self, call: Record, states: Any, progress: bool, total: int | None = None
    ) -> Iterator[None]:
        """The span in which shots are spent. A file must agree with `call` and `states`."""
        whole = isinstance(self.seed, (numbers.Integral, list, tuple))
        settings = _plain({**call, "seed": self.seed if whole else None})
        header = {"format": FORMAT, "version": VERSION, "call": settings, "generator": self._start}
        if self.path is not None:
            self._begin({**header, "states": fingerprint(states)})
        try:
            with progress_bar(progress, "shots", total=total, unit="", unit_scale=True) as bar:
                self.tick = bar.update
                yield
        except BaseException as error:
            if self.spent:
                first = [] if self.path else [{**header, "states": fingerprint(states)}]
                vars(error)["measured"] = [*first, *self._records]
                error.add_note(
                    f"The {self.spent:,} shots so far are in {self.path}. The same call goes on."
                    if self.path
                    else f"The {self.spent:,} shots so far are in this error's .measured. Give "
                    "checkpoint= to let a run go on by itself."
                )
            raise
        self._save()

    def _begin(self, header: Record) -> None:
        if not self._records:
            self._records.append(header)
        stored = self._records[0]
        pairs = {**dict.fromkeys(stored["call"]), **header["call"]}.items()
        differing = [key for key, value in pairs if not _agree(stored["call"].get(key), value)]
        if differing or not _agree(stored["states"], header["states"]):
            key = next(iter(differing), None)
            self._refuse(
                f"with {key}={stored['call'].get(key)!r}, not {header['call'].get(key)!r}"
                if key
                else "on other states"
            )
        try:  # before any shot is paid for
            self._once(lambda: cast(Path, self.path).open("ab").close())
        except OSError as cause:
            raise ValueError(f"checkpoint {self.path} cannot be written: {cause}.") from cause

    def _refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"checkpoint {self.path} is from a run {difference}. It was left as it is. Repeat that "
            "call, or give another path."
        )

    def replay(self, circuit: Record) -> tuple[int, Counter[str]]:
        """The number of the run's next circuit, and any counts that it has already."""
        number, counts = self._asked, Counter[str]()
        self._asked += 1
        for record in self._stored.pop(number, ()):
            if not _agree(record["circuit"], _plain(circuit), _SAME_FIT):
                self._refuse(f"whose circuit {number} was another")
            counts.update(record["counts"])
        self.count(counts.total())
        return number, counts

    def count(self, shots: int) -> None:
        self.spent += shots
        self.tick(shots)

    def append(self, number: int, circuit: Record, counts: Mapping[str, int]) -> None:
        if shots := sum(counts.values()):
            self._records.append(
                {"number": number, "circuit": _plain(circuit), "counts": _plain(counts)}
            )
            self._save()
            self.count(shots)

    def _save(self) -> None:
        if self.path is None or self._saved == len(self._records):
            return
        self._once(self._write, self.path)
        self._saved = len(self._records)

    def _write(self, path: Path) -> None:
        with path.open("r+b") as file:
            file.seek(max(0, self._end - 1))
            start = "\n" * (self._end > 0 and file.read(1) != b"\n")
            file.truncate(self._end)  # any torn record
            lines = (json.dumps(record) + "\n" for record in self._records[self._saved :])
            self._end += file.write((start + "".join(lines)).encode())
            file.flush()
            os.fsync(file.fileno())


def _read(path: Path) -> tuple[list[Record], int]:
    """The whole records, and the number of bytes that they take."""
    if not path.exists():
        return [], 0

    def refuse(cause: str) -> NoReturn:
        raise ValueError(f"checkpoint {path} {cause}. It was left as it is. Give another path.")

    if not path.is_file():
        refuse("is not a file")
    records: list[Record] = []
    lines, end = path.read_bytes().splitlines(keepends=True), 0
    opening = json.dumps({"format": FORMAT})[:-1].encode()
    for number, line in enumerate(lines, 1):
        try:
            records += [json.loads(line.decode("utf-8-sig"))] if line.strip() else []
        except ValueError:
            torn = number == len(lines) and (records or opening.startswith(line[: len(opening)]))
            if torn:
                break
            refuse(f"is damaged in line {number}" if records else "is no checkpoint")
        end += len(line)
        if len(records) == 1 and not (
            isinstance(records[0], dict) and records[0].get("format") == FORMAT
        ):
            refuse("is no checkpoint")
        if len(records) == 1 and records[0].get("version") != VERSION:
            refuse(f"has version {records[0].get('version')!r}, which needs a later pl_uhlmann")
        if records and not _is_sound(records[-1], len(records) == 1):
            refuse(f"is damaged in line {number}")
    return records, end if records else 0


def _is_sound(record: Any, first: bool) -> bool:
    tables = ("call", "states", "generator") if first else ("circuit", "counts")
    if not (isinstance(record, dict) and all(isinstance(record.get(key), dict) for key in tables)):
        return False
    return first or all(
        type(n) is int and n >= 0 for n in [record.get("number"), *record["counts"].values()]
    )


def _restored(state: Record, path: Path | None) -> np.random.Generator:
    try:
        bits = getattr(np.random, state["bit_generator"])()
        bits.state = state
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"checkpoint {path} is damaged in line 1. Give another path.") from None
    return np.random.Generator(bits)


def _plain(value: Any) -> Any:
    """As JSON holds it. A complex number is its two parts."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return _plain(value.tolist())
    if isinstance(value, complex):
        return [round(value.real, 9), round(value.imag, 9)]
    if isinstance(value, (list, tuple, range)):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, (str, int, float)) else str(value)


def _agree(stored: Any, now: Any, within: float = _SAME) -> bool:
    if isinstance(stored, dict) and isinstance(now, dict):
        return stored.keys() == now.keys() and all(
            _agree(stored[key], now[key], within) for key in now
        )
    if isinstance(stored, list) and isinstance(now, list):
        floor = within * all(isinstance(item, float) for item in [*stored, *now])
        same = (
            abs(a - b) <= floor if floor else _agree(a, b, within)
            for a, b in zip(stored, now, strict=False)
        )
        return len(stored) == len(now) and all(same)
    return bool(stored == now)


def fingerprint(states: Any) -> Record:
    """A digest of the states' gates and wires, and four weighted sums of their numbers."""

    def outline(item: Any) -> Any:
        if isinstance(item, Gate):
            return [item.kind.__name__, *item.wires]
        if isinstance(item, Call):
            return [outline(item.routine), item.repeats, *item.wires]
        if isinstance(item, Noise):
            return [item.kind.__name__, *item.settings]
        parts = (
            item.items
            if isinstance(item, Block)
            else item
            if type(item) is tuple
            else children(item)
        )
        promised = getattr(item, "eigenvalue_min", None)
        return [type(item).__name__, promised, *map(outline, parts)]

    arrays = [np.ravel(np.asarray(concrete(p), dtype=complex)) for p in split_params(states)[0]]
    entries = np.concatenate([np.zeros(1, complex), *arrays]).view(float)
    places = np.arange(len(entries))
    sums = [float(entries @ np.cos(places * root)) for root in np.sqrt([2, 3, 5, 7])]
    return {
        "gates": hashlib.sha256(json.dumps(outline(states)).encode()).hexdigest(),
        "numbers": sums,
    }
