"""A checkpoint on disk: one JSON record a line, only ever added to, by one run at a time.

Every later release must read each version of the format. It is UTF-8, and a last line that was cut
short is dropped. Version 1 has only the first line and counts.

The first line:
    format, version: "pl_uhlmann checkpoint" and 2.
    call: The function, its settings, and the device's name.
    states: A digest of the states' gates, and four sums of their numbers.
    generator: The state of NumPy's generator, which makes the run's random choices.

A line of counts:
    number: The circuit's place in the run, from 0. It repeats if the shots came in parts.
    circuit: What tells it from the others, such as its unitary, and the `wires` measured.
    counts: Shots by outcome, first wire first. A simulator may lump all but zeros as "other".
    task, part: On a service, the task and the circuit's place in it.

A line about a task:
    sent, parts: Its id, and the `number`, `circuit` and `shots` of each circuit.
    ended: Its id, once all its counts are stored.

A line of notes:
    notes: A digest of the `machine`, IBM's `layout`, the size of each shallow run, which changes
        to the circuits the run has adopted, and each task that we `cancelled`.
"""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NoReturn, TypeAlias

from pl_uhlmann._warnings import warn

FORMAT, VERSION = "pl_uhlmann checkpoint", 2

Record: TypeAlias = dict[str, Any]


class CheckpointFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._unwritable: OSError | None = None
        self._size = self._end = 0  # of what was read, and of its whole records

    def _refuse(self, cause: str, remedy: str = "Give another path.") -> NoReturn:
        raise ValueError(f"checkpoint {self.path} {cause}. It was left as it is. {remedy}")

    def read(self) -> list[Record]:
        """The whole records. A last line that was cut short is dropped."""
        if not self.path.exists():
            return []
        if not self.path.is_file():
            self._refuse("is not a file")
        records: list[Record] = []
        try:
            lines, end = self.path.read_bytes().splitlines(keepends=True), 0
        except PermissionError:  # on Windows, a lock keeps others from reading too
            self._refuse(
                "is in use by another run, or may not be read",
                "Wait for that one, check the file's permissions, or give another path.",
            )
        opening = json.dumps({"format": FORMAT})[:-1].encode()
        for number, line in enumerate(lines, 1):
            try:
                records += [json.loads(line.decode("utf-8-sig"))] if line.strip() else []
            except ValueError:
                if number == len(lines) and (records or opening.startswith(line[: len(opening)])):
                    break
                self._refuse(f"is damaged in line {number}" if records else "is no checkpoint")
            end += len(line)
            if len(records) == 1:
                self._require_header(records[0])
            if records and not _is_sound(records[-1], len(records) == 1):
                self._refuse(f"is damaged in line {number}")
        self._size, self._end = sum(map(len, lines)), end if records else 0
        return records

    def _require_header(self, record: Any) -> None:
        if not (isinstance(record, dict) and record.get("format") == FORMAT):
            self._refuse("is no checkpoint")
        if record.get("version") not in range(1, VERSION + 1):
            self._refuse(f"has version {record.get('version')!r}, which needs a later pl_uhlmann")

    def claim(self) -> None:
        """Locks it until `release`. One that cannot be written can still be replayed."""
        try:
            self._file = os.fdopen(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")
        except OSError as cause:
            self._unwritable = cause
            if not self._end:
                self.require_writable()
            return
        if not _locked(self._file) or self.path.stat().st_size != self._size:
            self.release()
            self._refuse("is in use by another run", "Wait for that one, or give another path.")

    def release(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None

    def require_writable(self) -> None:
        if (cause := self._unwritable) is not None:
            raise ValueError(
                f"checkpoint {self.path} cannot be written ({cause}), and the run needs more shots "
                "than it holds. Put it in a folder that can be written."
            ) from cause

    def append(self, records: Sequence[Record]) -> None:
        if (file := self._file) is None:
            return
        file.seek(max(0, self._end - 1))
        start = "\n" * (self._end > 0 and file.read(1) != b"\n")
        file.seek(self._end)
        file.truncate()  # any torn record
        self._end += file.write((start + "".join(json.dumps(r) + "\n" for r in records)).encode())
        file.flush()
        os.fsync(file.fileno())
        self._size = self._end


def _locked(file: IO[bytes]) -> bool:
    """Whether the lock was free. The system releases it even if the process is killed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as cause:
        warn(
            f"checkpoint is on a file system without locks ({cause}). Make sure that no other run "
            "uses it, or they will destroy each other's shots."
        )
    return True


def _is_sound(record: Any, first: bool) -> bool:
    def has(own: Any, *tables: str) -> bool:
        return isinstance(own, dict) and all(isinstance(own.get(key), dict) for key in tables)

    def are_whole(*numbers: Any) -> bool:
        return all(type(number) is int and number >= 0 for number in numbers)

    if first or not isinstance(record, dict):
        return has(record, "call", "states", "generator")
    if "sent" in record:
        parts = record.get("parts")
        return isinstance(parts, list) and all(
            has(part, "circuit") and are_whole(part.get("number"), part.get("shots"))
            for part in parts
        )
    if "ended" in record or has(record, "notes"):
        return True
    return has(record, "circuit", "counts") and are_whole(
        record.get("number"), *record["counts"].values()
    )
